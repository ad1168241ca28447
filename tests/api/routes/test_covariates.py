"""Covariates: against a literal regression, from every source, and in comparisons and models."""

import json

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import assert_close, gaussian, npy, npz
from tests.support.files import form, workbook
from tests.support.server import Server, ok, refused, warnings_of
from widecov.client import Client
from widecov.estimation.fit import fit
from widecov.estimation.models import archive
from widecov.estimation.options.requests import FitOptions
from widecov.tables.table import Table

N, NAMES = 24, list("wxyz")
AGE = np.random.default_rng(0).uniform(20, 70, N).round(1)
BATCH = np.repeat(["run 1", "run 2", "none"], 8)
CODES = np.repeat([1, 2, 3], 8)
DESIGN = np.column_stack([AGE, CODES[:, None] == [1, 2, 3]])
NOISE = gaussian(N, 4)
VALUES = (NOISE + DESIGN @ (3 * gaussian(4, 4, seed=1))).round(6)
IDS = pd.Index([f"s{i}" for i in range(N)], name="sample")
YEARS = pd.RangeIndex(1990, 1990 + N, name="year")
SHEET = pd.DataFrame({"batch": BATCH, "age": AGE}, IDS)
FRAME = SHEET.join(pd.DataFrame(VALUES, IDS, NAMES))
PLAIN = FRAME[NAMES].to_csv().encode()
EXACT = {"method": "banded_precision", "bandwidth": 3}


def literally(design=DESIGN, weights=None, values=VALUES):
    """The residuals of weighted least squares, and their unbiased covariance."""
    weights = np.ones(len(values)) if weights is None else weights
    hat = design @ np.linalg.pinv(design.T * weights @ design) @ (design.T * weights)
    residuals = values - hat @ values
    return residuals, residuals.T * weights @ residuals / (weights @ (1 - np.diag(hat)))


RESIDUALS, EXPECTED = literally()
DISTANCES = np.sum(RESIDUALS @ np.linalg.inv(EXPECTED) * RESIDUALS, axis=1)


def as_json(**document):
    return json.dumps(document).encode()


def csv(frame, **options):
    return frame.to_csv(**options).encode()


BOTH = {"covariates": "batch,age"}
DROP = {"missing": "drop_samples"}
BODIES = {
    "csv": ([csv(FRAME)], BOTH),
    "csv, by number": ([csv(FRAME)], {"covariates": "2,3"}),
    "csv, led by the factor": ([csv(FRAME, index=False, sep=";", decimal=",")], BOTH),
    "csv, with include": ([csv(FRAME.assign(more=AGE**2))], BOTH | {"include": "w,x,y,z"}),
    "csv, coded": ([csv(FRAME.assign(batch=CODES))], BOTH | {"categorical": "batch"}),
    "csv, on its side": (
        [csv(FRAME.assign(batch=CODES).T)],
        BOTH | {"categorical": "batch", "layout": "variables_by_samples"},
    ),
    "parquet": ([FRAME.astype({"batch": "category"}).to_parquet()], BOTH),
    "xlsx": ([workbook(a=[list(FRAME), *FRAME.values.tolist()])], BOTH),
    "json records": ([as_json(data=FRAME.to_dict("records"), covariates=["batch", "age"])], {}),
    "json matrix": ([as_json(data=VALUES.tolist(), covariates=DESIGN.tolist())], {}),
    "json rows with text": ([as_json(data=VALUES.tolist(), covariates=SHEET.values.tolist())], {}),
    "json columns": ([as_json(data=VALUES.tolist(), covariates=SHEET.to_dict("list"))], {}),
    "npz": ([npz(data=VALUES, covariates=DESIGN[:, :3])], {}),
    "npz, collinear": ([npz(data=VALUES, covariates=np.c_[DESIGN, 1e9 + 2 * AGE // 1e3])], {}),
    "npy": ([npy(np.c_[VALUES, DESIGN])], {"covariates": "5,6,7,8"}),
    "form, names": (form(data=csv(FRAME), covariates=b"batch,age"), {}),
    "form, sheet in another order": (form(data=PLAIN, covariates=csv(SHEET[::-1])), {}),
    "form, labelled by years": (
        form(data=csv(FRAME[NAMES].set_axis(YEARS)), covariates=csv(SHEET.set_axis(YEARS)[::-1])),
        {},
    ),
    "json booleans": (
        [
            as_json(
                data=VALUES.tolist(),
                covariates=[[a, c == 1, c == 2] for a, c in zip(AGE, CODES.tolist(), strict=True)],
            )
        ],
        {},
    ),
    "form, tabs": (form(data=npy(VALUES), covariates=csv(SHEET, sep="\t", index=False)), {}),
    "form, no header": (form(data=PLAIN, covariates=csv(SHEET, index=False, header=False)), {}),
}


@pytest.mark.parametrize("name", BODIES)
def test_from_every_source(server, name):
    body, options = BODIES[name]
    reply = ok(server.estimate(*body, **options, **EXACT))
    assert_close(reply["covariance"], EXPECTED)
    assert_close(reply["mean"], VALUES.mean(axis=0))
    assert "batch" not in str(reply["warnings"])


@pytest.mark.parametrize(
    "body",
    [
        form(data=PLAIN, covariates=csv(SHEET[["batch"]], index=False)),
        form(data=PLAIN, covariates=csv(SHEET[["batch"]][::-1], sep=";")),
        form(data=PLAIN, covariates=workbook(a=[["batch"], *SHEET[["batch"]].values.tolist()])),
        [as_json(data=VALUES.tolist(), covariates=BATCH.tolist())],
    ],
    ids=["one column", "with labels", "xlsx", "json"],
)
def test_a_table_of_text_alone(server, body):
    assert_close(ok(server.estimate(*body, **EXACT))["covariance"], literally(DESIGN[:, 1:])[1])


def test_from_python(server):
    coded = FRAME.assign(batch=pd.Categorical(CODES))
    with Client(server.url) as client:
        for estimate in (client.estimate, widecov.estimate):
            for data, covariates, rows in (
                (FRAME, ["batch", "age"], {"points": FRAME[FRAME.columns[::-1]]}),
                (coded, "batch,age", {"points": coded}),
                (FRAME[NAMES], SHEET[::-1], {"points": FRAME}),
                (FRAME[NAMES], SHEET, {"points": FRAME[NAMES], "point_covariates": SHEET[::-1]}),
                (VALUES, DESIGN, {"points": VALUES, "point_covariates": DESIGN}),
            ):
                reply = estimate(
                    data, covariates=covariates, outputs="mahalanobis", **rows, **EXACT
                )
                assert_close(reply.mahalanobis, DISTANCES)
            for factor in (
                BATCH,
                list(BATCH),
                SHEET.batch[::-1],
                pd.Categorical(CODES),
                pd.Series([f"{c * c}%" for c in CODES], IDS),
            ):
                found = estimate(FRAME[NAMES], covariates=factor, **EXACT).covariance
                assert_close(found, literally(DESIGN[:, 1:])[1])


@pytest.mark.parametrize("center", [False, True])
def test_with_weights_it_is_weighted_least_squares(center):
    weights = np.random.default_rng(1).uniform(0.05, 3, N)
    reply = widecov.estimate(VALUES, covariates=AGE, sample_weights=weights, center=center, **EXACT)
    assert_close(reply.covariance, literally(np.c_[AGE, np.full(N, center)], weights)[1])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["blend", "oas"])
@pytest.mark.parametrize(
    "options",
    [
        {"robust": True},
        {"half_life": 15},
        {"missing": "mean"},
        {"missing": "impute", "robust": True},
    ],
    ids=str,
)
def test_their_effect_is_removed_whatever_it_is(method, options):
    noise = gaussian(N, 30)
    noise[np.eye(N, 30, dtype=bool)] *= np.nan if "missing" in options else 1
    plain, moved = (
        widecov.estimate(x, method=method, covariates=DESIGN, **options).covariance
        for x in (noise, noise + DESIGN @ (50 * gaussian(4, 30, seed=3)))
    )
    assert_close(moved, plain, 1e-4)
    assert 0.7 < np.diag(plain).mean() < 1.3


def test_gaps_filled_by_the_mean_keep_each_variables_own_residual_variance():
    gappy = np.where(np.eye(N, 4, dtype=bool), np.nan, VALUES)
    found = widecov.estimate(gappy, covariates=DESIGN, missing="mean", **EXACT).covariance
    for j in range(4):
        own = literally(np.delete(DESIGN, j, 0), values=np.delete(VALUES, j, 0))[1]
        assert found[j, j] == pytest.approx(own[j, j])


def test_they_follow_their_rows_and_a_column_of_prices_becomes_returns():
    prices = FRAME.assign(
        **dict(zip(NAMES, np.exp(np.cumsum(VALUES / 1e3, axis=0)).T, strict=True))
    )
    prices.loc["s5", "batch"] = None
    options = {"transform": "log_returns", "missing": "drop_samples", **EXACT}
    reply = widecov.estimate(prices.drop(columns="age"), covariates=["batch", "w"], **options)
    kept = np.delete(np.arange(N), [0, 5])
    design = np.c_[DESIGN[:, 1:], VALUES[:, 0]][kept]
    assert_close(reply.covariance, literally(design, values=VALUES[kept, 1:] / 1e3)[1], 1e-6)


@pytest.mark.parametrize("options", [{}, {"missing": "mean"}, {"robust": True}], ids=str)
def test_rows_of_next_to_no_weight_change_nothing(options):
    data, design = gaussian(1500, 4), gaussian(1500, 2, seed=1)
    data[[3, -9], 1] *= np.nan if "missing" in options else 1
    long, short = (
        widecov.estimate(data[rows], covariates=design[rows], half_life=8, **options, **EXACT)
        for rows in (np.s_[:], np.s_[-400:])
    )
    assert_close(long.covariance, short.covariance, 0.1 if "robust" in options else 1e-4)


def test_the_levels_of_a_factor_count_against_the_budget(tmp_path):
    codes = np.arange(20_000) // 4
    with Server(tmp_path, memory_budget_bytes=2**28) as server:
        reply = server.estimate(npz(data=gaussian(20_000, 2), covariates=codes), categorical=1)
    assert refused(reply, 413) == "memory_limit"


def test_a_variable_that_they_explain_is_called_constant():
    reply = widecov.estimate(np.c_[VALUES, 1e6 + 3 * AGE], covariates=DESIGN, method="oas")
    assert "column 5" in warnings_of(vars(reply))["constant_variables"]


def test_what_covariates_leave_uncertain_is_named():
    def warned(data, **options):
        return warnings_of(vars(widecov.estimate(data, method="oas", **options)))

    assert "looks_like_levels" not in warned(VALUES + 99 * CODES[:, None], covariates=DESIGN)
    prices = np.exp(np.cumsum(gaussian(80, 5, rho=0.9), axis=0) / 50)
    apart = warned(prices[:, 1:], covariates=prices[:, 0], transform="returns")
    assert "separate table" in apart["looks_like_levels"]
    unseen = np.where(np.outer(CODES == 3, [0, 1, 0, 0]), np.nan, VALUES)
    assert "column 2." in warned(unseen, covariates=BATCH, missing="mean")["few_values"]


def test_codes_of_groups_are_warned_of():
    reply = widecov.estimate(FRAME.assign(batch=CODES), covariates="batch", method="oas")
    assert "categorical=batch" in warnings_of(vars(reply))["suspected_factor"]


@pytest.mark.parametrize(("validation", "start"), [("folds", 0), ("forward", 12)])
def test_each_fold_of_a_comparison_fits_its_own_regression(validation, start):
    design, scores = np.c_[np.ones(N), AGE], []
    for test in np.array_split(np.arange(start, N), 5):
        train = np.arange(test[0]) if start else np.delete(np.arange(N), test)
        covariance = literally(design[train], values=VALUES[train])[1]
        predicting = design[test] @ np.linalg.pinv(design[train])
        errors = VALUES[test] - predicting @ VALUES[train]
        squares = np.sum(errors @ np.linalg.inv(covariance) * errors, axis=1)
        squares /= 1 + np.sum(predicting**2, axis=1)
        scores += list(-(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 8)
    (row,) = widecov.compare(VALUES, [EXACT], covariates=AGE, validation=validation)["results"]
    assert row["log_likelihood"] == pytest.approx(np.mean(scores))


def test_a_comparison_of_rows_sorted_by_batch():
    data, batches = gaussian(30, 10), np.repeat(list("abcde"), 6)
    shifted = data + np.repeat(100 * gaussian(5, 10, seed=1), 6, axis=0)
    ours, plain = (
        widecov.compare(shifted, ["oas"], covariates=batches),
        widecov.compare(data, ["oas"]),
    )
    scores = [reply["results"][0]["log_likelihood"] for reply in (ours, plain)]
    assert scores[0] == pytest.approx(scores[1], abs=0.1)


def test_a_stored_model_keeps_their_effects(server):
    path = server.fit(csv(FRAME), **BOTH, **EXACT) + "/outputs"
    for body, kind in (
        (csv(FRAME[20:21]), "text/csv"),
        (as_json(points=FRAME[20:21].to_dict("records")), "application/json"),
        (as_json(points=VALUES[20:21].tolist(), point_covariates=[["none", AGE[20]]]), ""),
        form(points=npy(VALUES[20]), point_covariates=csv(SHEET[20:21], index=False)),
    ):
        reply = ok(server.http.post(path, content=body, headers={"Content-Type": kind}))
        assert_close(reply["mahalanobis"], DISTANCES[20:21])
    assert_close(ok(server.http.get(path))["covariance"], EXPECTED)
    for body, code, words in (
        (npy(VALUES), "missing_array", "point_covariates"),
        (csv(FRAME.assign(batch="run 9")), "unmatched_variables", "'run 9'"),
        (csv(FRAME.assign(age="old")), "unmatched_variables", "has text"),
        (csv(FRAME.replace(AGE[2], np.nan)), "missing_values", "point 3"),
    ):
        assert refused(server.http.post(path, content=body), 422, words) == code


def test_only_a_model_with_covariates_is_stored_in_the_newer_format():
    for options, number in (({}, 1), ({"covariates": ["1"]}, 2)):
        stored = archive.dumps(fit({"data": Table(VALUES)}, FitOptions(**options))[0])
        assert b'{"format":%d,' % number in stored


@pytest.mark.parametrize(
    ("body", "options", "code", "words"),
    [
        (csv(FRAME), {"covariates": "site"}, "invalid_option", "0 are called 'site'"),
        (csv(FRAME), {"covariates": "sample"}, "too_few_samples", "'sample' alone uses up 24"),
        (csv(FRAME), BOTH | {"ddof": 4}, "invalid_option", "count them twice"),
        (csv(FRAME), BOTH | {"categorical": "w"}, "invalid_option", "'w', which is no covariate"),
        (csv(FRAME.mask(FRAME == "none")), BOTH, "missing_values", "'batch' has no finite value"),
        (npz(data=VALUES, covariates=AGE[1:]), {}, "invalid_shape", "each of the 24"),
        (npz(data=VALUES, covariates=AGE * np.inf), {}, "missing_values", "row 1"),
        (npz(data=VALUES, covariates=AGE), {"covariates": 1}, "invalid_option", "twice"),
        (npz(data=VALUES, covariates=VALUES), {}, "no_variation", "constant"),
        (npz(data=VALUES, covariates=gaussian(N, 22)), {}, "too_few_samples", "23 degrees"),
        (npz(data=VALUES, points=VALUES, point_covariates=AGE), {}, "unknown_array", "no use"),
        (npz(data=VALUES, covariates=AGE * np.nan), DROP, "missing_values", "fewer than 2"),
        (npy(VALUES), {"covariates": "1,2,3,4"}, "invalid_option", "leaves no variable"),
    ],
    ids=range(13),
)
def test_refusals_name_the_cause(server, body, options, code, words):
    assert refused(server.estimate(body, method="oas", **options), 422, words) == code
