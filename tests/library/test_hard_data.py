"""Data and combinations of options under which a scale could go wrong in silence."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits

import widecov
from tests.support.data import assert_close


def noise(n, p, seed=0):
    return np.random.default_rng(seed).standard_normal((n, p))


def variances(data, **options):
    return widecov.estimate(data, outputs="variances", **options).variances


@pytest.mark.parametrize("cell", [100, 1e4, 1e9])
def test_one_bad_cell_leaves_the_other_variables_of_a_blend_alone(cell):
    data = noise(200, 20)
    data[7, 3] = cell
    assert 0.9 < np.median(variances(data, method="blend") / data.var(axis=0)) < 1.2


@pytest.mark.parametrize("extra", [np.zeros((60, 30)), noise(60, 10)], ids=["constants", "copies"])
def test_constants_and_copies_leave_them_alone_too(extra):
    data = noise(60, 10)
    found = variances(np.c_[data, extra], method="blend")[:10]
    assert 0.8 < np.mean(found / data.var(axis=0)) < 1.3


def test_a_fold_that_is_constant_but_for_rounding():
    assert 0.05 < variances([[0.1]] * 5 + [[2.0]], method="blend", robust=True)[0] < 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_variable_that_is_mostly_imputed_keeps_its_scale(seed):
    late, delisted = noise(80, 6, seed), noise(200, 6, seed)
    late[:-20, 0] = delisted[100:, 0] = np.nan
    options = {"method": "blend", "missing": "impute"}
    assert 0.6 < variances(late, **options)[0] / np.nanvar(late[:, 0]) < 2.2
    assert 0.3 < variances(delisted, half_life=10, **options)[0] < 4


def test_robust_caps_an_outlying_sample_of_residuals():
    data, design = noise(100, 10), np.c_[np.ones(100), noise(100, 1, 1)]
    data[1] *= 30
    residuals = data - design @ np.linalg.lstsq(design, data)[0]
    assert variances(residuals, method="oas", ddof=2, robust=True).mean() < 2.5


@pytest.mark.parametrize("p", [1, 2, 3])
def test_robust_leaves_few_gaussian_variables_as_they_are(p):
    data = noise(5000, p)
    assert variances(data, method="oas", robust=True).mean() == pytest.approx(data.var(), rel=0.03)


def test_samples_of_next_to_no_weight_are_no_loss_of_rank():
    reply = widecov.estimate(noise(300, 400), method="oas", half_life=3, outputs="variances")
    assert "rank_deficient" not in str(reply.warnings)


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(12), pd.interval_range(0, 12), pd.MultiIndex.from_product([[1, 2], range(6)])],
)
def test_a_series_of_weights_is_aligned_as_pandas_would(index):
    frame = pd.DataFrame(noise(12, 3), index, list("abc"))
    weights = pd.Series(np.arange(1.0, 13), index)
    expected = np.average(frame, axis=0, weights=weights)
    for data, own in ((frame, weights[::-1]), (frame[::-1], weights)):
        assert_close(widecov.estimate(data, method="oas", sample_weights=own).mean, expected)


def test_frames_that_arrow_would_not_take():
    frame = pd.DataFrame(noise(12, 3), columns=list("abc"))
    assert_close(variances(frame.astype(pd.SparseDtype(float, 0))), variances(frame))
    assert_close(variances(frame.set_axis(list("aab"), axis=1)), variances(frame))
    unreal = frame.assign(b=frame.b * 1j)
    assert_close(variances(unreal), variances(unreal.to_numpy()))


def test_pixels_that_are_seldom_lit_do_not_make_a_blend_too_sure():
    digits = load_digits().data
    for seed in (1, 2, 4, 5):
        rows = np.random.default_rng(seed).permutation(digits)
        options = {"points": rows[40:240], "outputs": "log_likelihood"}
        blend, oas = (widecov.estimate(rows[:40], method=m, **options) for m in ("blend", "oas"))
        assert blend.log_likelihood.mean() / 64 > oas.log_likelihood.mean() / 64 - 0.3


def test_a_blend_of_noiseless_curves_keeps_their_variance():
    data = noise(12, 3) @ np.vander(np.linspace(0, 1, 50), 3).T
    found = widecov.estimate(data, method="blend", outputs="variances")
    assert np.median(found.variances / data.var(axis=0, ddof=1)) == pytest.approx(1, abs=0.1)
    assert "runs_low" not in {warning["code"] for warning in found.warnings}
