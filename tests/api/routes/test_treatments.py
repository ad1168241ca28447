"""Weights, transforms and the rest, as they arrive over HTTP."""

import json

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import assert_close, npy, npz
from tests.support.files import DATES, FRAME, NAMES, VALUES, form, workbook
from tests.support.server import ok, refused
from widecov.client import Client

WEIGHTS = np.arange(1.0, 10)  # which, unnamed, would pass for an index
EXPECTED = np.cov(VALUES.T, aweights=WEIGHTS)
EXACT = {"method": "banded_precision", "bandwidth": 3}
WITH_COLUMN = FRAME.assign(w=WEIGHTS)[["w", *NAMES]]
DATED = FRAME.set_index(DATES)
PRICES = np.abs(VALUES) + 1


def as_json(**document):
    return json.dumps(document).encode()


BODIES = {
    "json": ([as_json(data=VALUES.tolist(), sample_weights=WEIGHTS.tolist())], {}),
    "json column": ([as_json(data=WITH_COLUMN.to_dict("list"), sample_weights=["w"])], {}),
    "npz": ([npz(data=VALUES, sample_weights=WEIGHTS)], {}),
    "npy column": ([npy(WITH_COLUMN.to_numpy())], {"sample_weights": 1}),
    "csv column": ([WITH_COLUMN.to_csv(index=False)], {"sample_weights": "w"}),
    "csv row": (
        [WITH_COLUMN.T.add_prefix("s").to_csv()],
        {"sample_weights": "w", "layout": "variables_by_samples"},
    ),
    "parquet column": ([WITH_COLUMN.to_parquet()], {"sample_weights": "w", "exclude": "w"}),
    "xlsx column": (
        [workbook(a=[["w", *NAMES], *WITH_COLUMN.values.tolist()])],
        {"sample_weights": "w"},
    ),
    "form, npy": (form(data=npy(VALUES), sample_weights=npy(WEIGHTS)), {}),
    "form, json": (form(data=npy(VALUES), sample_weights=str(WEIGHTS.tolist()).encode()), {}),
    "form, name": (form(data=WITH_COLUMN.to_csv(index=False).encode(), sample_weights=b"w"), {}),
    "form, raw": (form(data=VALUES.tobytes(), sample_weights=WEIGHTS.tobytes()), {"shape": "9,4"}),
    "form, dated csv in another order": (
        form(
            data=DATED.to_csv().encode(),
            sample_weights=pd.Series(WEIGHTS, DATES, name="w")[::-1].to_csv().encode(),
        ),
        {},
    ),
}


@pytest.mark.parametrize("name", BODIES)
def test_weights_from_every_format(server, name):
    body, options = BODIES[name]
    assert_close(ok(server.estimate(*body, **options, **EXACT))["covariance"], EXPECTED)


def test_weights_from_python(server):
    with Client(server.url) as client:
        for estimate in (client.estimate, widecov.estimate):
            for data, weights in (
                (VALUES, list(WEIGHTS)),
                (FRAME, pd.Series(WEIGHTS)),
                (DATED, pd.Series(WEIGHTS, DATES)[::-1]),
                (WITH_COLUMN, "w"),
            ):
                assert_close(estimate(data, sample_weights=weights, **EXACT).covariance, EXPECTED)


def test_weights_follow_their_rows(server):
    prices = PRICES.copy()
    prices[4, 1] = np.nan
    returns, kept = prices[1:] / prices[:-1] - 1, [0, 1, 2, 5, 6, 7]
    options = {"transform": "returns", "missing": "drop_samples", "half_life": 12, **EXACT}
    weights = (WEIGHTS[1:] * 2 ** (np.arange(8) / 12))[kept]
    for sent in (WEIGHTS, WEIGHTS[1:]):
        reply = ok(server.estimate(npz(data=prices, sample_weights=sent), **options))
        assert_close(reply["covariance"], np.cov(returns[kept].T, aweights=weights))
        assert (reply["n_samples"], reply["transform"]) == (6, "returns")


@pytest.mark.slow
def test_imputing_gives_the_librarys_numbers(server):
    gappy = np.where(np.eye(*VALUES.shape, dtype=bool), np.nan, VALUES)
    options = {"method": "oas", "missing": "impute", "outputs": "covariance"}
    reply = ok(server.estimate(npy(gappy), **options))
    assert_close(reply["covariance"], widecov.estimate(gappy, **options).covariance, 1e-6)


def test_the_mean_fills_gaps_by_the_weights(server):
    gappy = np.where(np.eye(9, 4, dtype=bool), np.nan, VALUES)
    reply = ok(server.estimate(npz(data=gappy, sample_weights=WEIGHTS), missing="mean", **EXACT))
    expected = [
        np.cov(np.delete(VALUES[:, j], j), aweights=np.delete(WEIGHTS, j)) for j in range(4)
    ]
    assert_close(np.diag(reply["covariance"]), expected)


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        ("returns", pd.DataFrame(PRICES).pct_change()[1:]),
        ("log_returns", np.diff(np.log(PRICES), axis=0)),
        ("differences", np.diff(PRICES, axis=0)),
    ],
)
@pytest.mark.parametrize("layout", ["samples_by_variables", "variables_by_samples"])
def test_transforms(server, transform, expected, layout):
    body = npy(PRICES if layout == "samples_by_variables" else PRICES.T)
    reply = ok(server.estimate(body, transform=transform, layout=layout, **EXACT))
    assert_close(reply["covariance"], np.cov(np.transpose(expected)))


def test_steady_growth_is_a_constant_return(server):
    prices = np.column_stack([PRICES, 100 * 1.0001 ** np.arange(9)]).astype(np.float32)
    reply = ok(server.estimate(npy(prices), transform="log_returns", method="oas"))
    assert "constant_variables" in [warning["code"] for warning in reply["warnings"]]


def weighing(weights):
    return npz(data=VALUES, sample_weights=weights)


@pytest.mark.parametrize(
    ("body", "options", "code", "words"),
    [
        (weighing(WEIGHTS - 3), {}, "invalid_weights", "-2 for the sample in row 1, row 2"),
        (weighing(WEIGHTS * [1, 1, np.nan, *[1] * 6]), {}, "invalid_weights", "row 3"),
        (weighing(WEIGHTS * 0), {}, "invalid_weights", "0 for all 9"),
        (weighing(WEIGHTS[1:]), {}, "invalid_shape", "each of the 9 samples in `data`; it holds 8"),
        (weighing(VALUES), {}, "invalid_shape", "9 × 4"),
        (weighing(np.eye(9)[0]), {}, "too_few_samples", "2 samples"),
        (weighing(WEIGHTS), {"sample_weights": 1}, "invalid_option", "twice"),
        (npy(VALUES), {"sample_weights": "w"}, "invalid_weights", "0 are called 'w'"),
        (b"a,b,w\n1,2,1\n4,1,x\n2,7,3\n", {"sample_weights": "w"}, "invalid_weights", "row 3"),
        (npy(VALUES), {"half_life": 0.01}, "too_few_samples", "half_life"),
        (npy(VALUES), {"half_life": 0}, "invalid_option", "`half_life`"),
        (npy(VALUES), {"ddof": 9}, "invalid_option", "`ddof` is 9"),
        (npy(VALUES), {"ddof": -1}, "invalid_option", "`ddof`"),
        (
            b"a,b\n1,2\n4,0\n2,7\n3,3\n",
            {"transform": "log_returns"},
            "non_positive_price",
            "row 3, column 2 ('b')",
        ),
        (npy(PRICES[:2]), {"transform": "returns"}, "too_few_samples", "uses up one"),
        (b"a,b\n1,\n4,\n2,7\n3,\n", {"missing": "impute"}, "missing_values", "column 2 ('b')"),
        (npy(VALUES), {"validation": "forward"}, "invalid_option", "'validation'"),
    ],
    ids=range(17),
)
def test_refusals_name_the_place(server, body, options, code, words):
    assert refused(server.estimate(body, method="oas", **options), 422, words) == code


@pytest.mark.slow
def test_robust_and_the_newer_methods_in_a_study(server):
    spec = {"p": 40, "n": 30, "population": {"kind": "spiked"}, "distribution": "student_t"}
    methods = ["qis", {"method": "qis", "robust": True}, "blend"]
    methods.append({"method": "graphical_lasso", "penalty": 0.3})
    rows = server.finished(server.submit(spec | {"methods": methods, "trials": 8}))["results"]
    assert [row["trials"] for row in rows] == [8] * 4
    assert (rows[1]["label"], rows[1]["mean"] < rows[0]["mean"]) == ("qis(robust=true)", True)
