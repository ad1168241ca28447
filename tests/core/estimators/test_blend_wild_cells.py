"""A wild cell changes its own variable's variance in a `blend`, and nothing else."""

import numpy as np
import pytest

import widecov
from tests.support.data import assert_close, gaussian, prepare
from widecov.core.estimators.blend.wild_cells import WildCells

ROW, COLUMN = 7, 3


def market(n=100, p=30, seed=2):
    return gaussian(n, p, seed=seed) + gaussian(n, 1, seed=seed + 100)


def spoilt(data, value=1e4, cells=(ROW, COLUMN)):
    data = data.copy()
    data[cells] = value
    return data


def blend(data, outputs="variances", **options):
    return widecov.estimate(data, method="blend", outputs=outputs, **options)


def wild_cell_messages(estimate):
    return [each["message"] for each in estimate.warnings if each["code"] == "wild_cells"]


def assert_others_are_as_in(clean, data, within, **options):
    found = blend(data, **options)
    ratios = np.delete(found.variances / blend(clean, **options).variances, COLUMN)
    assert np.abs(np.log(ratios)).max() < within
    assert "column 4" in wild_cell_messages(found)[0]
    return found


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(200, 20), (12, 30), (40, 2), (60, 200), (250, 200)])
def test_the_others_keep_their_variances_and_its_own_is_the_samples(shape, seed):
    clean = market(*shape, seed)
    column = min(COLUMN, shape[1] - 1)
    data = spoilt(clean, cells=((ROW + 29 * seed) % shape[0], column))
    found = blend(data).variances
    assert np.delete(found / blend(clean).variances, column) == pytest.approx(1, rel=0.1)
    assert found[column] == pytest.approx(data[:, column].var(ddof=1), rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("value", [100, 1e7, 1e13, 1e17, 9.97e36, -1e30])
def test_no_size_of_cell_costs_the_matrices_their_digits(value, dtype):
    data = spoilt(market().astype(dtype), value)
    found = blend(data, "covariance,precision")
    scales, seen = np.sqrt(np.diagonal(found.covariance)), data.astype(float).std(axis=0, ddof=1)
    assert scales == pytest.approx(seen, rel=0.2)
    assert scales[COLUMN] == pytest.approx(seen[COLUMN], rel=0.01)
    product = (found.covariance / scales / scales[:, None]) @ (
        found.precision * scales * scales[:, None]
    )
    assert_close(product, np.eye(30), 1e-6)


@pytest.mark.parametrize("value", [1e4, 9.97e36])
def test_a_wide_blend_does_not_pass_the_cell_on_to_later_variables(value):
    clean = market(30, 2600)
    found = assert_others_are_as_in(clean, spoilt(clean, value), 0.1)
    assert found.variances[COLUMN] == pytest.approx(value**2 / 30, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"robust": True},
        {"standardize": True},
        {"center": False},
        {"half_life": 30},
        {"ddof": 3},
        {"covariates": gaussian(100, 2, seed=5)},
        {"prior": np.eye(30) + 1},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_holds_under_each_treatment(options):
    assert_others_are_as_in(market(), spoilt(market()), 0.25, **options)


def test_it_holds_for_complex_data():
    clean = market() + 1j * market(seed=3)
    assert_others_are_as_in(clean, spoilt(clean, 1e4j), 0.25)


def test_the_variance_goes_to_its_own_variable_when_coordinates_reorder_them():
    places = np.random.default_rng(0).permutation(40)
    clean = gaussian(80, 40).cumsum(axis=1)[:, places]
    options = {"coordinates": places[:, None].astype(float)}
    found = assert_others_are_as_in(clean, spoilt(clean, 1e5), 0.1, **options)
    assert found.parameters["knowledge"]["coordinates"] > 0
    assert found.variances[COLUMN] == pytest.approx(1e10 / 80, rel=0.01)


@pytest.mark.parametrize(
    ("clean", "cells"),
    [
        (market(), (np.arange(19), COLUMN)),
        (np.round(market()).clip(-2, 2), (ROW, COLUMN)),
        (market() * (np.arange(30) != COLUMN), (ROW, COLUMN)),
        (market() * np.logspace(-6, 2, 30), (ROW, COLUMN)),
    ],
    ids=["a burst", "a questionnaire", "a dead sensor", "mixed units"],
)
def test_it_holds_for_awkward_variables(clean, cells):
    assert_others_are_as_in(clean, spoilt(clean, 999, cells), 0.1)


def test_a_smooth_curve_is_predicted_as_well_as_without_the_cell():
    curves = gaussian(140, 60).cumsum(axis=1).cumsum(axis=1)
    train, test = curves[:60], curves[60:].copy()
    test[:, 40] = np.nan
    errors = [
        np.std(blend(data, "filled", points=test).filled[:, 40] - curves[60:, 40])
        for data in (train, spoilt(train, 1e6, (ROW, 20)))
    ]
    assert errors[1] < 1.1 * errors[0]


@pytest.mark.parametrize("options", [{}, {"standardize": True}], ids=["plain", "standardised"])
def test_the_error_bars_of_a_portfolio_and_of_other_variables_stay_right(options):
    rows = market(2100)
    train, fresh = spoilt(rows[:100]), rows[100:]
    points = np.where(np.arange(30) == 10, np.nan, fresh)
    outputs = "solution,solution_sd,filled,filled_sd"
    found = blend(train, outputs, rhs=np.ones(30), points=points, **options)
    assert found.solution_sd[0] == pytest.approx(np.std(fresh @ found.solution[0]), rel=0.25)
    error = np.std(found.filled[:, 10] - fresh[:, 10])
    assert found.filled_sd[:, 10].mean() == pytest.approx(error, rel=0.25)


def test_a_burst_of_garbage_of_every_size_is_set_aside():
    data = spoilt(market(), np.geomspace(1, 1e4, 12), (np.arange(20, 32), COLUMN))
    assert_others_are_as_in(market(), data, 0.2)


@pytest.mark.parametrize("missing", ["mean", "impute"])
def test_the_gaps_that_it_has_spoilt_do_not_hide_it(missing):
    clean = spoilt(market(), np.nan, (np.arange(2, 100, 15), COLUMN))
    found = assert_others_are_as_in(clean, spoilt(clean), 0.1, missing=missing)
    assert "column 4 at row 8." in wild_cell_messages(found)[0]


def test_the_warning_names_each_variables_largest_cell_and_the_largest_first():
    data = spoilt(market(), [1e3, 1e4, 1e6], ([5, 7, 50], [3, 3, 20]))
    (message,) = wild_cell_messages(blend(data))
    assert "column 21 at row 51, column 4 at row 8." in message


def with_added(value, rows, columns):
    data = market()
    data[np.ix_(rows, columns)] += value
    return data


LEFT_ALONE = {
    "plain": market(),
    "few rows": gaussian(4, 2000),
    "heavy tails": np.random.default_rng(0).standard_t(4, (250, 200)),
    "skewed": np.exp(2 * gaussian(60, 40)),
    "a crash": with_added(1e4, [ROW], range(30)),
    "a sector's crash": with_added(100, [ROW], range(3)),
    "a shift in some levels": with_added(60, range(90, 100), range(4)),
    "a state that recurs": with_added(1e4, range(0, 100, 11), range(5)),
    "an indicator": np.c_[1e-4 * market(), np.arange(100) % 12 == 0],
    "an indicator that fired once": np.c_[1e-2 * market(), np.arange(100) == ROW],
    "leaps everywhere": spoilt(market(100, 200), cells=(np.arange(60), np.arange(60))),
}


@pytest.mark.parametrize("name", LEFT_ALONE)
def test_true_leaps_are_left_as_they_are(name):
    sample = prepare(LEFT_ALONE[name])
    assert WildCells.of(sample).tamed is sample
