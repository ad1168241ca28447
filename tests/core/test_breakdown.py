"""Arithmetic that fails inside a treatment or a method is blamed on it, and not on the data."""

from dataclasses import replace

import numpy as np
import pytest

import widecov
from tests.support.data import assert_close, gaussian
from widecov.core.estimators import linear
from widecov.core.estimators.blend.whiteners import Explicit
from widecov.core.treatments import imputation, robust

DATA = gaussian(20, 12)
GAPPY = np.where(np.eye(20, 12), np.nan, DATA)


def refusal(call, *arguments, **options):
    with pytest.raises(widecov.WidecovError) as raised:
        call(*arguments, **options)
    assert raised.value.code == "no_estimate"
    return raised.value.detail


@pytest.mark.parametrize("seed", range(20))
def test_a_row_that_has_converged_stays_put_while_the_others_go_on(seed):
    random, p = np.random.default_rng(seed), 40
    upper = np.linalg.qr(
        random.standard_normal((p, p)) * np.geomspace(1, 1e-3, p) @ gaussian(p, p)
    )[1]
    gaps = np.arange(p) < np.array([0, 1, 2, 30])[:, None]
    steps, rows = gaps / np.sum(upper**2, axis=1), 1e3 * random.standard_normal((4, p))
    alone = rows.copy()
    imputation._least_squares(Explicit(upper), rows, np.zeros((4, p)), steps)
    for index in range(3):
        row = np.s_[index : index + 1]
        imputation._least_squares(Explicit(upper), alone[row], np.zeros((1, p)), steps[row])
        assert_close(rows[row], alone[row], 1e-9)
    assert_close(rows[1, 0], -(rows[1, 1:] @ upper[1:]) @ upper[0] / (upper[0] @ upper[0]))


@pytest.mark.parametrize("method", ["oas", "cholesky", "blend"])
def test_nan_from_imputing(monkeypatch, method):
    monkeypatch.setattr(
        imputation, "_least_squares", lambda _, rows, *rest: rows.fill(np.nan) or rows
    )
    assert "missing=impute broke" in refusal(
        widecov.estimate, GAPPY, method=method, missing="impute"
    )
    assert "missing=impute broke" in refusal(widecov.compare, GAPPY, [method], missing="impute")


def test_nan_from_measuring_sizes(monkeypatch):
    monkeypatch.setattr(robust, "_left_out_distances", lambda rows, *_: np.full(len(rows), np.nan))
    assert "`robust` broke down" in refusal(widecov.estimate, DATA, robust=True)


@pytest.mark.parametrize("fault", ["in the form", "raised by scipy"])
def test_nan_from_a_method(monkeypatch, fault):
    sound = linear.Oas.fit

    def spoiled(self, sample):
        fitted = sound(self, sample)
        vectors = fitted.form.vectors * np.nan
        if fault == "raised by scipy":
            np.asarray_chkfinite(vectors)
        return replace(fitted, form=replace(fitted.form, vectors=vectors))

    monkeypatch.setattr(linear.Oas, "fit", spoiled)
    assert "`oas` broke down" in refusal(widecov.estimate, DATA, method="oas")
    sound_row, failed = widecov.compare(DATA, ["oas", "qis"])["results"]
    assert (sound_row["error"], failed["method"], bool(failed["error"])) == (None, "oas", True)
