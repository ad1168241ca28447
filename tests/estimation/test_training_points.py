"""`p_value` for rows that were fitted, and its warnings of drift."""

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import gaussian
from tests.support.wide_data import with_drivers

N, P = 30, 60


def said(reply, code):
    return " ".join(each["message"] for each in reply.warnings if each["code"] == code)


def scored(data, points, **options):
    return widecov.estimate(data, points=points, outputs="p_value", **{"method": "oas"} | options)


def with_outlier(n=N, p=P, row=4):
    data = gaussian(n, p, rho=0.3)
    data[row] *= 3
    return data


@pytest.mark.parametrize("method", ["cholesky", "oas", "blend"])
def test_an_outlier_among_the_fitted_rows_is_found_as_if_it_had_been_left_out(method):
    data = with_outlier()
    got, model = scored(data, data, method=method), widecov.fit(data, method=method)
    left_out = scored(np.delete(data, 4, 0), data[4], method=method).p_value[0]
    assert got.p_value[4] < 1e-3
    assert abs(np.log10(got.p_value[4] / left_out)) < 1
    assert np.sort(np.delete(got.p_value, 4)) == pytest.approx(np.arange(2, N + 1) / N)
    assert "30 of the rows" in said(got, "training_points")
    stored = model.outputs("p_value", points=data[::-1])
    assert stored.p_value[::-1] == pytest.approx(got.p_value)
    assert said(stored, "training_points")


def test_new_points_and_other_outputs_are_as_they_were():
    data, new = with_outlier(), gaussian(3, P, 9)
    points = pd.DataFrame(np.vstack([new, data[4]]), index=list("abcd"))
    both = widecov.estimate(data, method="oas", points=points, outputs="p_value,mahalanobis")
    alone = widecov.estimate(data, method="oas", points=points, outputs="mahalanobis")
    assert both.p_value[:3] == pytest.approx(scored(data, new).p_value)
    assert both.mahalanobis.tolist() == alone.mahalanobis.tolist()
    assert "1 of the rows that were fitted ('d')" in said(both, "training_points")
    assert alone.warnings == scored(data, new).warnings == []


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30, np.geomspace(1e-8, 1e8, P)])
def test_a_row_is_known_through_rounding_but_not_once_a_cell_has_moved(unit):
    data = (with_outlier() + 5) * unit
    model = widecov.fit(data, method="oas", standardize=True)
    six_digits = np.vectorize(lambda cell: float(f"{cell:.6g}"))(data)
    for points in (data.astype(np.float32), six_digits):
        assert "30 of" in said(model.outputs("p_value", points=points), "training_points")
    moved = data + 0.1 * np.eye(N, P) * unit
    assert not said(model.outputs("p_value", points=moved), "training_points")


def test_rows_too_coarsely_rounded_to_be_known_are_said_to_look_too_usual():
    data = with_outlier()
    got = scored(data, data.round(2))
    assert "rounded" in said(got, "rough_p_values")
    assert not said(got, "training_points")


def test_one_huge_row_does_not_make_the_others_look_alike():
    data = gaussian(N, P)
    data[0] *= 1e9
    assert not said(scored(data, gaussian(200, P, 1), robust=True), "training_points")


def test_a_huge_row_is_known_through_rounding_too():
    data = gaussian(N, P)
    data[3] *= 1e5
    assert scored(data, data[3].astype(np.float32), method="cholesky").p_value[0] < 1e-5


def test_a_row_with_other_covariates_or_a_filled_gap_is_a_new_point():
    group = np.arange(N) % 2.0
    data = gaussian(N, P) + 50 * group[:, None]
    mislabelled = scored(data, data[0], covariates=group, point_covariates=[1.0])
    assert mislabelled.p_value[0] < 1e-4
    data[0, 0] = np.nan
    zeroed = scored(data, np.nan_to_num(data[0]), missing="mean", center=False)
    assert not said(mislabelled, "training_points") + said(zeroed, "training_points")


def with_gaps(data):
    gaps = np.random.default_rng(0).random(data.shape) < 0.1
    return np.where(gaps, np.nan, data), {"missing": "mean"}


def with_covariates(data):
    own = gaussian(N, 2, 5)
    return data + own @ gaussian(2, P, 6), {"covariates": own, "point_covariates": own}


@pytest.mark.parametrize(
    "make",
    [
        with_gaps,
        with_covariates,
        lambda data: (data, {"robust": True}),
        lambda data: (data, {"half_life": 20}),
        lambda data: (data, {"center": False, "exclude": "3"}),
        lambda data: (np.exp(data), {"transform": "clr"}),
        lambda data: (data[:, ::2] + 1j * data[:, 1::2], {}),
        lambda data: (np.vstack([data, data]), {}),
    ],
)
def test_it_holds_under_each_treatment(make):
    data, options = make(with_outlier())
    got = scored(data, data, **options)
    assert got.p_value[4] < 1e-3
    assert np.count_nonzero(got.p_value < 0.01) == len(data) // N
    assert f"{len(data)} of" in said(got, "training_points")


def test_returns_are_known_when_the_fit_was_of_prices():
    returns = 0.01 * with_outlier()
    prices = np.exp(np.vstack([np.zeros(P), returns]).cumsum(axis=0))
    assert scored(prices, returns, transform="log_returns").p_value[4] < 1e-3


def test_every_row_of_long_wide_data_is_held_out_though_only_some_are_ranked():
    data = gaussian(1100, 400, rho=0)
    data[[500, 501]] *= 1.25
    got = scored(data, data, method="cholesky")
    assert got.p_value[[500, 501]].max() < 0.005
    assert np.mean(got.p_value < 0.1) == pytest.approx(0.1, abs=0.03)
    assert "could not" not in said(got, "training_points")


def test_a_row_that_could_not_be_held_out_is_named():
    data, batch = gaussian(N, P), ["a", "b"] * 14 + ["a", "alone"]
    frame = pd.DataFrame(data).add_prefix("x").assign(batch=batch)
    assert "too large: 30." in said(scored(frame, frame, covariates="batch"), "training_points")


@pytest.mark.parametrize(("half_life", "since"), [(None, 0), (30, 80)])
def test_a_drift_in_the_training_rows_is_warned_of(half_life, since):
    rows = with_drivers(101, P)
    steady = widecov.fit(rows[:100], method="oas", half_life=half_life)
    rows[since:] *= np.linspace(1, 2.5, 101 - since)[:, None]
    drifting = widecov.fit(rows[:100], method="oas", half_life=half_life)
    assert "drift" in said(drifting.outputs("p_value", points=rows[100]), "rough_p_values")
    assert not said(steady.outputs("p_value", points=rows[100]), "rough_p_values")


@pytest.mark.parametrize(("count", "odd", "warns"), [(10, 6, True), (10, 3, False), (4, 4, False)])
def test_a_model_may_be_out_of_date_if_most_points_are_flagged(count, odd, warns):
    model, points = widecov.fit(gaussian(N, P), method="oas"), 0.9 * gaussian(count, P, 1)
    points[:odd] *= 3
    assert (
        "out of date" in said(model.outputs("p_value", points=points), "rough_p_values")
    ) == warns
