"""The targets of `ledoit_wolf` that keep the variances, each a diagonal plus a rank of one at most.

Time and memory are linear in p. A constant variable stays out of the sums that give the intensity,
and gets the smallest of the other variances. See "`ledoit_wolf` and `oas`" in docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from widecov.core.forms import Form, Triangular
from widecov.core.forms.scaled import diagonal_plus_low_rank
from widecov.core.linalg import Array, add_to_diagonal, column_squares, weighted_gram
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError

ROUNDING = 1e-12  # of S, below which nothing sets it apart from the target
SINGULAR = 1e-10  # a relative variance below this counts as none
SATURATED = 0.9  # a shrinkage above this is warned of
FIXED_SUM = 1e-3  # of the variance that the sum would have, were the variables independent
_FEWEST_TO_TELL = 3  # degrees of freedom, to know a fixed sum


def shrunk_toward(name: str, sample: Sample, given: float | None) -> tuple[Form, float] | None:
    """Shrink the sample covariance toward the named target, which is not the identity.

    Returns the estimate and the shrinkage intensity, which is the one `given` if any; or None if
    the estimate would be singular.
    """
    n, varies = sample.effective_samples, sample.variances > 0
    to_divisor_n, unit = sample.degrees / n, float(sample.variances.max())
    z = sample.values.compress(varies, axis=1)
    z *= np.sqrt(to_divisor_n / sample.m / unit)  # so that no fourth power overflows
    target = _TARGETS[name](z, n)
    del z
    shrinkage = target.shrinkage if given is None else given
    variances = sample.positive_variances * to_divisor_n
    own, loading = variances.copy(), np.zeros(sample.p)
    own[varies] = shrinkage * unit * target.own
    loading[varies] = np.sqrt(unit) * target.loading
    rows = np.vstack([sample.values if sample.n < sample.p else sample.factor.rows, loading])
    weights = np.full(len(rows), (1 - shrinkage) * to_divisor_n / sample.m)
    weights[-1] = shrinkage * target.weight
    if sample.rank == np.count_nonzero(varies) and sample.p <= sample.n:
        dense = add_to_diagonal(weighted_gram(rows, weights), own)
        return Triangular.from_dense(dense), shrinkage
    if np.min(own / variances) < SINGULAR:
        return None
    form = diagonal_plus_low_rank(own, rows, weights)
    return (form, shrinkage) if form.inner.eigenvalues()[-1] > SINGULAR else None


def has_fixed_sum(sample: Sample) -> bool:
    """Tell whether the sum of the variables hardly varies from row to row.

    It is fixed where the caller has taken log-ratios or shares, or re-referenced an EEG.
    """
    if sample.m < _FEWEST_TO_TELL:
        return False
    units = sample.units / sample.units.max()
    total = sample.values @ units
    return bool(total @ total / sample.m < FIXED_SUM * (sample.variances @ units**2))


@dataclass(frozen=True)
class _Target:
    """A shrinkage target F = diag(own) + weight · loading loadingᵀ, and the intensity s toward it.

        s = Σᵢ≠ⱼ Cov(Sᵢⱼ − Fᵢⱼ, Sᵢⱼ) / Σᵢ≠ⱼ (Sᵢⱼ − Fᵢⱼ)²

    Each target is built from rows z (n × p), which it may overwrite. They are scaled so that S =
    zᵀz, and then Cov(Sᵢⱼ, Sₖₗ) = Σₜ zₜᵢ zₜⱼ zₜₖ zₜₗ − Sᵢⱼ Sₖₗ / n. Every sum over pairs is a
    product of two sums, less its diagonal, so nothing is quadratic in p.
    """

    own: Array
    loading: Array
    weight: float
    error: float  # the numerator of the shrinkage s
    distance: float  # its denominator
    size: float  # against which `distance` may be rounding alone

    @property
    def shrinkage(self) -> float:
        """The intensity `error` / `distance` in [0, 1]; 0 if the distance is only rounding."""
        is_apart = self.distance > ROUNDING * self.size
        return float(np.clip(self.error / self.distance, 0, 1)) if is_apart else 0.0


def _diagonal_target(z: Array, n: float) -> _Target:
    """Build the shrinkage target with no correlation, of Schäfer and Strimmer (2005).

    They measure the intensity on the correlations, with unbiased variances. zᵀz is the sample
    covariance of n samples, and `z` is overwritten.
    """
    variances = column_squares(z)
    z /= np.sqrt(variances)
    distance = _off_diagonal_squares(z)
    error = (_sum_over_pairs(np.square(z, out=z)) - distance / n) * n / (n - 1)
    return _Target(variances, np.zeros_like(variances), 0.0, error, distance, len(variances))


def _constant_correlation_target(z: Array, n: float) -> _Target:
    """Build the shrinkage target in which every pair has the mean correlation.

    It is Ledoit and Wolf's (2004). zᵀz is the sample covariance of n samples.
    """
    p, variances = z.shape[1], column_squares(z)
    _require_like_units(variances)
    deviations, squares = np.sqrt(variances), _off_diagonal_squares(z)
    mean = _sum_over_pairs(z / deviations) / max(p * (p - 1), 1)
    along = _sum_over_pairs(z * deviations)
    powers = z * z
    noise, fourths = _sum_over_pairs(powers), np.vdot(powers, powers)
    powers *= z
    shared = float(np.vdot(powers @ (1 / deviations), z @ deviations) - fourths)
    error = noise - mean * shared - (squares - mean * along) / n
    distance = squares - 2 * mean * along + mean**2 * _sum_over_pairs(variances)
    return _Target(
        (1 - mean) * variances, deviations, mean, error, distance, _sum_of_squares(variances)
    )


def _single_index_target(z: Array, n: float) -> _Target:
    """Build the shrinkage target of one factor, the variables' mean (Ledoit and Wolf 2003).

    zᵀz is the sample covariance of n samples, and `z` is overwritten. Off the diagonal, zᵀz less
    the target is the covariance of the residuals from that factor.
    """
    variances, index = column_squares(z), z.sum(axis=1)
    _require_like_units(variances)
    if index @ index < SINGULAR * variances.sum():
        raise UnusableError(
            "no_estimate",
            "The index of target=single_index is the mean of the variables, and here it does not "
            "vary, as in log-ratios. Use target=diagonal.",
        )
    index /= np.linalg.norm(index)
    loading = index @ z
    residuals = np.outer(index, -loading)
    residuals += z
    own, distance = column_squares(residuals), _off_diagonal_squares(residuals)
    z *= residuals
    residuals *= loading
    error = _sum_over_pairs(z) - (distance + _sum_over_pairs(residuals)) / n
    return _Target(
        own,
        loading,
        1.0,
        error,
        distance,
        _sum_of_squares(own) + ROUNDING * _sum_of_squares(variances),
    )


_TARGETS: dict[str, Callable[[Array, float], _Target]] = {
    "diagonal": _diagonal_target,
    "constant_correlation": _constant_correlation_target,
    "single_index": _single_index_target,
}


def _require_like_units(variances: Array) -> None:
    """Raise UnusableError if one variance is over 1e10 times every other.

    Its rounding would drown the sums over pairs of variables that give the shrinkage intensity.
    """
    if len(variances) > 1 and np.partition(variances, -2)[-2] < SINGULAR * variances.max():
        raise UnusableError(
            "no_estimate",
            "One variance is over 1e10 times every other, and this `target` would heed that "
            "variable alone. Set standardize=true.",
        )


def _sum_over_pairs(cells: Array) -> float:
    """Sum the products of every two different entries in a row, over all rows: Σₜ Σᵢ≠ⱼ xₜᵢ xₜⱼ."""
    return float(np.sum(cells.sum(axis=-1) ** 2) - np.vdot(cells, cells))


def _sum_of_squares(variances: Array) -> float:
    return float(variances @ variances)


def _off_diagonal_squares(rows: Array) -> float:
    """Sum the squares off the diagonal of rowsᵀ rows, by whichever Gram matrix is smaller."""
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    return float(np.vdot(gram, gram) - _sum_of_squares(column_squares(rows)))
