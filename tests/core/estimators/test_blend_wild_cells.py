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


def test_the_refits_behind_error_bars_and_p_values_set_it_aside_too():
    rows, others = market(300), np.arange(30) != COLUMN
    points = np.where(np.arange(30) == 10, np.nan, rows[100:])
    points[:, COLUMN] = np.nan
    clean, found = (
        blend(data, "filled_sd", points=points).filled_sd[:, others].max(axis=1)
        for data in (rows[:100], spoilt(rows[:100]))
    )
    assert np.median(found / clean) == pytest.approx(1, rel=0.15)


def test_the_warning_names_the_rows_and_the_columns():
    (message,) = wild_cell_messages(blend(spoilt(market(), cells=([7, 50], [3, 20]))))
    assert "column 4, column 21, at row 8, row 51" in message


@pytest.mark.parametrize(
    "data",
    [
        market(),
        gaussian(4, 2000),
        np.random.default_rng(0).standard_t(4, (250, 200)),
        market() * np.where(np.arange(100) == ROW, 100, 1)[:, None],
        np.c_[1e-3 * market(), np.arange(100) % 12 == 0],
        spoilt(market(100, 200), cells=(np.arange(60), np.arange(60))),
    ],
    ids=["plain", "few rows", "heavy tails", "a crash", "an indicator", "leaps everywhere"],
)
def test_other_samples_are_left_as_they_are(data):
    sample = prepare(data)
    assert WildCells.of(sample).tamed is sample
