"""What Python users really pass: xarray, polars, odd objects, and things that are no data."""

import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import widecov
from tests.support.data import ar1, assert_close, gaussian
from widecov.client import Client

STATIONS, TIMES = list("abcde"), pd.date_range("2024-01-01", periods=12)
FRAME = pd.DataFrame(gaussian(12, 5) * [1, 2, 3, 4, 5] + 50, TIMES, STATIONS)
ARRAY = xr.DataArray(FRAME, dims=("time", "station"))
SCORED = {"method": "oas", "outputs": "mahalanobis"}
DISTANCES = widecov.estimate(FRAME, points=FRAME[:3], **SCORED).mahalanobis
BACKWARD = ARRAY[:3, ::-1]


@pytest.fixture(scope="module", params=["library", "client"])
def caller(request):
    if request.param == "library":
        yield widecov
    else:
        with Client(request.getfixturevalue("server").url) as client:
            yield client


@pytest.mark.parametrize(
    "points",
    [
        BACKWARD,
        BACKWARD.T,
        BACKWARD.to_dataset("station"),
        BACKWARD.to_dataset(name="rain"),
        ARRAY[:3].T.drop_vars(["time", "station"]),
        list(BACKWARD),
        [row for _, row in FRAME.iloc[:3, ::-1].iterrows()],
        pl.from_pandas(FRAME.iloc[:3, ::-1]).lazy(),
    ],
    ids=["reordered", "turned", "series", "one matrix", "bare", "rows", "pandas rows", "lazy"],
)
def test_points_are_matched_by_name(caller, points):
    assert_close(caller.estimate(ARRAY, points=points, **SCORED).mahalanobis, DISTANCES)


@pytest.mark.parametrize(
    "data",
    [ARRAY.to_dataset("station"), ARRAY.to_dataset(name="rain"), pl.from_pandas(FRAME).lazy()],
    ids=["series", "one matrix", "lazy"],
)
def test_datasets_and_lazy_frames(caller, data):
    result = caller.estimate(data, points=BACKWARD[0], **SCORED)
    assert (result.variables, result.mahalanobis[0]) == (STATIONS, pytest.approx(DISTANCES[0]))


def test_every_array_may_be_xarrays(caller):
    weights = xr.DataArray(np.linspace(1, 2, 12), {"time": TIMES})
    dose, truth = np.sin(5 * weights), xr.DataArray(ar1(5), {"x": STATIONS, "y": STATIONS})
    shuffle = [2, 0, 1, 4, 3]
    ours = caller.estimate(
        ARRAY[::-1],
        truth=truth[shuffle, shuffle],
        sample_weights=weights,
        covariates=dose,
        method="oas",
        half_life=5,
    )
    plain = {"sample_weights": weights.values, "covariates": dose.values[:, None], "half_life": 5}
    assert ours.losses == pytest.approx(
        caller.estimate(FRAME.values, truth=ar1(5), method="oas", **plain).losses
    )
    turned = caller.estimate(ARRAY.T, layout="variables_by_samples", points=BACKWARD, **SCORED)
    assert_close(turned.mahalanobis, DISTANCES)
    assert turned.frame("mahalanobis").index.equals(TIMES[:3])


def test_objects_that_are_numbers_or_gaps(caller):
    cells, gappy = np.array(FRAME, object), FRAME.to_numpy().copy()
    cells[1, 1], cells[2, 2], cells[3, 3] = pd.NA, None, pd.NaT
    cells[4, 4] = decimal.Decimal(str(cells[4, 4]))
    gappy[[1, 2, 3], [1, 2, 3]] = np.nan
    expected = caller.estimate(gappy, missing="mean").covariance
    for data in (cells, cells.tolist()):
        assert_close(caller.estimate(data, missing="mean").covariance, expected)


@pytest.mark.parametrize(
    "thing",
    [
        object(),
        len,
        {1.0, 2.0},
        [[1, object()], [2, 3]],
        [[b"1", 2], [2, 3]],
        {(1, 2): [1, 2]},
        xr.Dataset({"rain": ARRAY, "wind": ARRAY}),
        xr.Dataset(),
        ARRAY.expand_dims(level=2),
        pl.LazyFrame({"a": [1.0]}).select("absent"),
        pd.DataFrame({"a": [{}, []], "b": [object(), 1]}),
        "no such file",
        np.array(["2024-01-01"] * 2, "datetime64[D]"),
    ],
    ids=lambda thing: type(thing).__name__,
)
@pytest.mark.parametrize("role", ["data", "points", "truth", "sample_weights", "covariates"])
def test_whatever_cannot_be_used_is_refused(thing, role):
    with pytest.raises(widecov.WidecovError):
        widecov.estimate(**{"data": FRAME, role: thing})


def test_a_missing_file_is_still_the_systems_error():
    with pytest.raises(FileNotFoundError, match="`data` cannot be read") as caught:
        widecov.estimate("absent.csv")
    assert pickle.loads(pickle.dumps(caught.value)).code == "unreadable_body"


def test_coordinates_that_are_no_index():
    coordinates = {"time": ("row", TIMES), "name": ("column", STATIONS)}
    data = xr.DataArray(FRAME.values, coordinates, ("row", "column"))[::-1]
    result = widecov.estimate(data, transform="returns")
    assert result.variables == STATIONS
    assert_close(result.mean, FRAME.pct_change().mean().to_numpy())
