"""An estimate restricted to the variables that were observed in a row."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from widecov.core.forms import Factors, Form
from widecov.core.linalg import Array, invert_upper
from widecov.core.linalg.kalman import LowRankFilter

DENSE_VARIABLES = 1500  # up to which the dense precision is small, and much the quickest way
_ROWS_AT_ONCE = 256


def restricted(form: Form, observed: NDArray[np.bool_], rows: Array) -> tuple[float, Array]:
    """log det Σₒₒ, and x Σₒₒ⁻¹ yᵀ for each pair of the few `rows` (k × p, zero in the gaps)."""
    if form.size <= DENSE_VARIABLES or form.is_dense:
        solved, gaps = rows @ form.precision, ~observed
        if not gaps.any():
            return form.log_det(), solved @ rows.T
        upper = np.linalg.cholesky(form.precision[np.ix_(gaps, gaps)], upper=True)
        lost = solved[:, gaps] @ invert_upper(upper)
        return form.log_det() + 2 * np.log(
            np.diagonal(upper)
        ).sum(), solved @ rows.T - lost @ lost.T
    factors = form.factors()
    if "loadings" not in factors:
        return _banded(factors, observed, rows)
    diagonal, loadings = factors["diagonal"][observed], factors["loadings"][observed]
    whitener = LowRankFilter(diagonal, loadings, factors["weights"])
    white = whitener.apply(rows[:, observed])
    return -2 * np.log(whitener.diagonal).sum(), white @ white.T


def scores(form: Form, rows: Array) -> tuple[Array, Array]:
    """The squared distance and the log-density of each row (k × p), on its observed cells."""
    distances, densities = np.zeros((2, len(rows)))
    patterns, codes = np.unique(~np.isnan(rows), axis=0, return_inverse=True)
    for code, observed in enumerate(patterns):
        alike = np.flatnonzero(codes.ravel() == code) if observed.any() else np.arange(0)
        for start in range(0, len(alike), _ROWS_AT_ONCE):
            some = alike[start : start + _ROWS_AT_ONCE]
            log_det, products = restricted(form, observed, np.where(observed, rows[some], 0))
            distances[some] = np.diagonal(products)
            densities[some] = -(observed.sum() * np.log(2 * np.pi) + log_det + distances[some]) / 2
    return distances, densities


def _banded(factors: Factors, observed: NDArray[np.bool_], rows: Array) -> tuple[float, Array]:
    """Any block of a banded matrix is banded."""
    variances, p = factors["residual_variances"], len(observed)
    band = factors.get("precision_band", factors.get("covariance_band"))
    assert band is not None
    lower = sparse.dia_array((band, -np.arange(len(band))), (p, p)).tocsr()
    if "covariance_band" in factors:
        root = lower[observed] * np.sqrt(variances)
        return _by_sparse_solve(root @ root.T, rows[:, observed])
    whitener = (lower / np.sqrt(variances)[:, None]).tocsc()
    white, gaps = rows @ whitener.T, whitener[:, ~observed]
    log_det, lost = _by_sparse_solve(gaps.T @ gaps, white @ gaps) if gaps.shape[1] else (0.0, 0.0)
    return np.log(variances).sum() + log_det, white @ white.T - lost


def _by_sparse_solve(matrix: sparse.sparray, rows: Array) -> tuple[float, Array]:
    factor = splu(sparse.csc_array(matrix), "NATURAL", diag_pivot_thresh=0)
    return np.log(np.abs(factor.U.diagonal())).sum(), rows @ factor.solve(rows.T)
