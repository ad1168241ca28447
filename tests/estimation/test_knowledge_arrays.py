"""How `prior`, `coordinates` and `exposures` are read, matched and refused, on every way in."""

import io
import json

import httpx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import widecov
from tests.support.data import assert_close
from tests.support.knowledge import a_map, a_market
from tests.support.replies import refusal, said
from tests.support.server import Server
from widecov.client import ApiError, Client
from widecov.core.estimators import METHODS
from widecov.sklearn import WideCovariance

P = 30
NAMES = [f"s{j}" for j in range(P)]
_PLACE, _MARKET = a_map(p=P), a_market(p=P, seed=1)
DATA = pd.DataFrame(_PLACE.data + _MARKET.data, columns=NAMES)
PRIOR = pd.DataFrame(_PLACE.truth + _MARKET.truth, NAMES, NAMES)
PLACES = pd.DataFrame(_PLACE.known["coordinates"] * 10 + 30, NAMES, ["lat", "lon"]).round(3)
SECTORS = pd.Series(_MARKET.known["exposures"], NAMES, name="sector")
CODES = SECTORS.str[-1].astype(int) * 5 + 10
KNOWN = {"prior": PRIOR, "coordinates": PLACES, "exposures": SECTORS}
ORDER = np.random.default_rng(0).permutation(P)


def fit(data=DATA, **options):
    return widecov.estimate(data, **{"method": "blend", "outputs": "covariance"} | options)


def as_file(frame, **options):
    return io.StringIO(frame.to_csv(**options))


def workbook(frame):
    frame.to_excel(buffer := io.BytesIO())
    return io.BytesIO(buffer.getvalue())


def with_names(frame, name="station"):
    return frame.rename_axis(name).reset_index()


LAYOUTS = {
    "frame": lambda frame: frame,
    "csv": as_file,
    "csv with semicolons": lambda frame: as_file(frame, sep=";", decimal=","),
    "names in a column": with_names,
    "names in the last column": lambda frame: with_names(frame).iloc[:, ::-1],
    "row numbers and names": lambda frame: as_file(with_names(frame)),
    "workbook": workbook,
    "polars": lambda frame: pl.from_pandas(with_names(frame)),
    "records": lambda frame: with_names(frame).to_dict("records"),
    "object of columns": lambda frame: frame.to_dict(),
    "object of variables": lambda frame: frame.to_dict("index"),
    "csv on its side": lambda frame: as_file(frame.T),
    "frame on its side": lambda frame: frame.T,
    "xarray": lambda frame: xr.DataArray(frame),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["coordinates", "exposures"])
def test_rows_are_matched_by_name_in_every_layout(name, layout):
    frame = pd.DataFrame(KNOWN[name])
    expected, reply = fit(**{name: frame}), fit(**{name: LAYOUTS[layout](frame.iloc[ORDER])})
    assert expected.parameters["knowledge"][name] > 0
    assert_close(reply.covariance, expected.covariance)
    assert not reply.warnings


@pytest.mark.parametrize(
    "groups",
    [
        SECTORS.iloc[ORDER],
        SECTORS.iloc[ORDER].to_dict(),
        SECTORS.tolist(),
        SECTORS.to_numpy(str),
        SECTORS.to_numpy(object)[:, None],
        CODES.astype("category"),
        CODES.astype(str),
        CODES.to_numpy().astype(str),
        pd.Categorical(CODES),
        pl.Series(SECTORS.tolist()),
    ],
    ids=lambda groups: type(groups).__name__,
)
def test_one_column_of_groups_may_come_in_any_container(groups):
    assert_close(fit(exposures=groups).covariance, fit(exposures=SECTORS).covariance)


def test_codes_are_groups_if_named_as_categorical_and_are_warned_of_if_not():
    assert "categorical=sector" in said(fit(exposures=CODES))["suspected_factor"]
    expected = fit(exposures=SECTORS).covariance
    assert_close(fit(exposures=CODES, categorical="sector").covariance, expected)
    stack, codes = np.stack([DATA, DATA]), CODES.to_numpy()[:, None]
    batch = widecov.estimate_many(stack, method="blend", exposures=codes, categorical="1")
    assert_close(batch.covariance[1], expected)


@pytest.mark.parametrize(
    ("numbers", "header"), [(7000 + 3 * np.arange(P), "wmo"), (1 + np.arange(P), "station")]
)
def test_numbers_that_name_the_variables_are_no_coordinate(numbers, header):
    data, places = DATA.set_axis(numbers, axis=1), with_names(PLACES.set_axis(numbers), header)
    expected = fit(coordinates=PLACES).covariance
    assert_close(fit(data, coordinates=places.iloc[ORDER, ::-1]).covariance, expected)
    reply = fit(data.iloc[:, ORDER], coordinates=places.set_index(header))
    assert_close(reply.covariance, expected[np.ix_(ORDER, ORDER)])
    places.loc[4, header] = 9999
    assert f"lacks '{numbers[4]}'" in refusal(data, method="blend", coordinates=places).detail


def test_a_column_that_is_named_for_both_angles_is_a_straight_axis():
    reply = fit(coordinates=PLACES.set_axis(["lat/lon", "z"], axis=1))
    assert_close(reply.covariance, fit(coordinates=PLACES.to_numpy()).covariance)


def test_groups_that_differ_only_in_spelling_are_warned_of():
    sectors = SECTORS.where(np.arange(P) > 0, SECTORS.str.upper())
    assert "'SECTOR" in said(fit(exposures=sectors))["suspected_factor"]


def test_wavelengths_both_name_the_variables_and_place_them():
    waves = np.linspace(900, 958, P)
    data = pd.DataFrame(np.cumsum(_PLACE.data, axis=1), columns=waves)
    reply = fit(data, coordinates=pd.DataFrame({"nm": waves[ORDER]}))
    assert_close(reply.covariance, fit(data.to_numpy(), coordinates=waves).covariance)
    assert reply.parameters["knowledge"]["coordinates"] > 0


def test_a_prior_is_matched_along_both_axes():
    reply = fit(prior=PRIOR.iloc[ORDER, ORDER[::-1]])
    assert_close(reply.covariance, fit(prior=PRIOR.to_numpy()).covariance)


def test_labels_that_match_none_are_paired_by_position_with_a_warning():
    reply = fit(coordinates=PLACES.set_axis([f"site {j}" for j in range(P)]))
    assert "'site 0' with 's0'" in said(reply)["matched_by_position"]


def test_other_rows_and_useless_columns_are_left_out_with_a_warning():
    reply = fit(
        DATA.iloc[:, 2:],
        coordinates=PLACES.assign(state="CO"),
        exposures=pd.DataFrame(SECTORS).assign(firm=[f"{name} Inc" for name in NAMES]),
    )
    messages = " ".join(each["message"] for each in reply.warnings)
    assert all(word in messages for word in ("'s0'", "'state'", "'firm'"))


@pytest.mark.parametrize("has_names", [True, False])
@pytest.mark.parametrize("way", ["exclude", "include", "min_values", "drop_variables", "layout"])
def test_they_follow_the_variables_that_are_kept(way, has_names):
    kept, data, known = NAMES[:3] + NAMES[4:], DATA.copy(), {k: v.copy() for k, v in KNOWN.items()}
    expected = fit(
        DATA[kept],
        prior=PRIOR.loc[kept, kept],
        coordinates=PLACES.loc[kept],
        exposures=SECTORS[kept],
    )
    data.iloc[2:, 3] = known["coordinates"].iloc[3, 0] = known["prior"].iloc[3, 3] = np.nan
    options = {
        "exclude": {"exclude": "4"},
        "include": {"include": [str(j + 1) for j in range(P) if j != 3]},
        "min_values": {"min_values": 5},
        "drop_variables": {"missing": "drop_variables"},
        "layout": {"missing": "drop_variables", "layout": "variables_by_samples"},
    }[way]
    data = data if has_names else data.to_numpy()
    assert_close(
        fit(data.T if way == "layout" else data, **known, **options).covariance, expected.covariance
    )


def test_they_are_in_the_units_of_the_returns():
    prices = 100 * np.exp(pd.concat([DATA[:1], DATA / 100], ignore_index=True).cumsum())
    reply = fit(prices, transform="log_returns", **KNOWN)
    assert_close(reply.covariance, fit(DATA / 100, **KNOWN).covariance, 1e-6)


def changed(frame, row, column, value):
    frame = pd.DataFrame(frame).astype(object if isinstance(value, str | None) else float)
    frame.iloc[row, column] = value
    return frame


def with_a_negative_eigenvalue():
    values, vectors = np.linalg.eigh(PRIOR)
    return vectors * np.append(values[:20], [-0.3, *values[21:]]) @ vectors.T


FAULTS = {
    "not symmetric": ("prior", changed(PRIOR, 1, 2, 0.01), "not_symmetric", "row 2, column 3"),
    "indefinite": ("prior", with_a_negative_eigenvalue(), "not_positive_definite", "eigenvalue"),
    "negative": ("prior", changed(PRIOR, 4, 4, -1), "not_positive_definite", "'s4'"),
    "beyond one": ("prior", changed(PRIOR, 4, 4, 1e-4), "not_positive_definite", "beyond 1"),
    "distances": ("prior", 1 - np.eye(P), "not_positive_definite", "diagonal is zero"),
    "gap in a prior": ("prior", changed(PRIOR, 1, 1, np.nan), "missing_values", "'s1'"),
    "prior lacks one": ("prior", PRIOR.iloc[1:, 1:], "unmatched_variables", "'s0'"),
    "not square": ("prior", np.ones((P, 2)), "invalid_shape", "square"),
    "complex prior": ("prior", PRIOR.to_numpy() * 1j, "invalid_dtype", "real"),
    "latitude": ("coordinates", changed(PLACES, 5, 0, 91), "out_of_range", "'s5'"),
    "longitude": ("coordinates", changed(PLACES, 5, 1, 4e5), "out_of_range", "longitude"),
    "gap in a place": ("coordinates", changed(PLACES, 5, 1, np.nan), "missing_values", "'s5'"),
    "infinite": ("coordinates", changed(PLACES, 5, 1, np.inf), "non_finite", "'s5'"),
    "text": ("coordinates", changed(PLACES, 5, 1, "far"), "not_a_number", "'far'"),
    "only text": ("coordinates", SECTORS, "not_a_number", "sector"),
    "lacks one": ("coordinates", PLACES[1:], "unmatched_variables", "'s0'"),
    "twice": ("coordinates", pd.concat([PLACES, PLACES[:1] + 1]), "unmatched_variables", "repeats"),
    "too few": ("coordinates", PLACES.to_numpy()[1:], "invalid_shape", "a row for each of the 30"),
    "on its side": ("coordinates", PLACES.to_numpy().T, "invalid_shape", "transpose"),
    "other names": ("exposures", SECTORS.add_suffix(" US")[1:], "invalid_shape", "'s1 US'"),
    "one place": ("coordinates", np.ones((P, 2)), "no_variation", "one place"),
    "a group each": ("exposures", [f"g{j}" for j in range(P)], "no_variation", "every variable"),
    "one group": ("exposures", ["stock"] * P, "no_variation", "one group for all"),
    "only names": ("exposures", NAMES, "no_variation", "every variable"),
    "no group": ("exposures", changed(SECTORS, 2, 0, None), "missing_values", "'s2'"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_array_is_refused_with_its_cause(fault):
    name, array, code, words = FAULTS[fault]
    error = refusal(DATA, method="blend", **{name: array})
    assert error.code == code
    assert words in error.detail
    assert f"`{name}`" in error.detail


def test_a_singular_prior_may_be_rounded():
    rounded = np.corrcoef(np.random.default_rng(0).normal(size=(8, P)).T).round(2)
    assert np.linalg.eigvalsh(rounded)[0] < -0.01
    reply = fit(
        method="ledoit_wolf", prior=rounded, shrinkage=1, standardize=True, outputs="correlation"
    )
    assert np.abs(reply.correlation - rounded).max() < 0.12


@pytest.mark.parametrize("name", KNOWN)
def test_the_other_methods_refuse_them_and_name_those_that_do_not(name):
    for method in METHODS.keys() - {"blend", *["ledoit_wolf"] * (name == "prior")}:
        error = refusal(DATA, method=method, **{name: KNOWN[name]})
        assert all(word in error.detail for word in (f"`{name}`", "=blend", "=ledoit_wolf"))
    with pytest.raises(widecov.WidecovError, match="cannot use"):
        widecov.estimate_many(DATA, window=10, method="oas", **{name: KNOWN[name]})
    with pytest.raises(widecov.WidecovError, match="cannot use"):
        widecov.compare(DATA, ["oas", "qis"], **{name: KNOWN[name]})


def scores_by_label(*arguments, **options):
    rows = widecov.compare(DATA, *arguments, **options)["results"]
    return {row["label"]: (row["knowledge"], row["log_likelihood"]) for row in rows}


def test_a_comparison_has_the_methods_with_and_without():
    both, without = scores_by_label(prior=PRIOR, exposures=SECTORS), scores_by_label()
    assert both.pop("blend")[0] == ["prior", "exposures"]
    assert both["ledoit_wolf"][1] > both["ledoit_wolf(knowledge=false)"][1]
    assert both.pop("ledoit_wolf")[0] == ["prior"]
    assert {label.replace("(knowledge=false)", ""): own for label, own in both.items()} == without


@pytest.mark.slow
def test_blend_is_not_left_out_for_its_time_if_knowledge_was_sent_for_it():
    case = a_market(n=8, p=700)
    assert "blend" in widecov.compare(case.data)["left_out"]
    reply = widecov.compare(case.data, **case.known)
    assert [row["knowledge"] for row in reply["results"] if row["method"] == "blend"] == [
        ["exposures"],
        [],
    ]


def test_a_compared_method_may_list_its_knowledge():
    methods = [
        {"method": "blend", "knowledge": ["coordinates"]},
        {"method": "ledoit_wolf", "target": "diagonal"},
    ]
    found = scores_by_label(methods, **KNOWN)
    assert (
        found["blend(knowledge=coordinates)"]
        == scores_by_label(["blend"], coordinates=PLACES)["blend"]
    )
    assert found["ledoit_wolf(target=diagonal)"][0] == []
    with pytest.raises(widecov.WidecovError, match="asks for `coordinates`"):
        scores_by_label(methods, prior=PRIOR)
    reply = widecov.compare(DATA, ["blend"], prior=PRIOR.to_numpy()[np.ix_(ORDER, ORDER)])
    assert [each["code"] for each in reply["warnings"]] == ["unused_knowledge"]


def test_a_batch_shares_them_or_has_one_for_each_problem():
    windows = widecov.estimate_many(DATA, method="blend", window=15, step=5, **KNOWN)
    assert_close(windows.covariance[1], fit(DATA[5:], **KNOWN).covariance, 1e-7)
    priors = np.stack([np.eye(P), PRIOR])
    slices = widecov.estimate_many(np.stack([DATA, DATA]), method="ledoit_wolf", prior=priors)
    for covariance, prior in zip(slices.covariance, priors, strict=True):
        assert_close(covariance, fit(method="ledoit_wolf", prior=prior).covariance)


@pytest.mark.filterwarnings("ignore::widecov.sklearn.EstimateWarning")
def test_scikit_learns_estimator_takes_them():
    estimator = WideCovariance(**{name: own.iloc[ORDER] for name, own in KNOWN.items()}).fit(DATA)
    assert_close(estimator.covariance_, fit(**KNOWN).covariance)


def test_json_a_form_a_stored_model_and_the_command_line_agree(server, command_line, tmp_path):
    expected = fit(**KNOWN).covariance
    body = {"data": DATA.to_dict("records"), "prior": PRIOR.to_numpy().tolist(), "method": "blend"}
    body |= {"coordinates": with_names(PLACES).to_dict("records"), "exposures": SECTORS.to_dict()}
    reply = httpx.post(f"{server.url}/v1/estimate", json=body, trust_env=False)
    assert_close(reply.json()["covariance"], expected)
    with Client(server.url) as client:
        model = client.fit(DATA, method="blend", **KNOWN)
        assert_close(model.outputs(outputs="covariance").covariance, expected)
        model.delete()
        with pytest.raises(ApiError, match="latitude"):  # at once, and not in the worker
            client.fit(DATA, method="blend", coordinates=PLACES * 9)
    for name, frame in (KNOWN | {"data": DATA}).items():
        frame.to_csv(tmp_path / f"{name}.csv", index=name != "data")
    flags = [part for name in KNOWN for part in (f"--{name}", f"{name}.csv")]
    command_line(
        "estimate",
        "data.csv",
        "-m",
        "blend",
        *flags,
        "--url",
        server.url,
        "-o",
        "out.json",
        cwd=tmp_path,
    )
    assert_close(json.loads((tmp_path / "out.json").read_text())["covariance"], expected)


@pytest.mark.slow
def test_a_prior_has_the_dense_limit_whatever_the_outputs(tmp_path):
    with Server(tmp_path, max_dense_variables=20) as server, Client(server.url) as client:
        with pytest.raises(ApiError) as caught:
            client.estimate(DATA, method="ledoit_wolf", prior=PRIOR, outputs="variances")
        assert caught.value.code == "too_many_variables"
        assert len(client.estimate(DATA, method="ledoit_wolf", outputs="variances").variances) == P
