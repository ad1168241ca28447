"""The two banded methods, which regress each variable on the few before it.

`banded_precision` also scores all its bandwidths for the price of one, by a lattice filter.
"""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from widecov.core.cross_validation import Tunable
from widecov.core.forms import BandedCovarianceForm, BandedPrecisionForm, Form
from widecov.core.linalg import (
    Array,
    band_products,
    blocks,
    column_squares,
    qr_triangle,
    uses_every_core,
)
from widecov.core.method import Estimate, Price
from widecov.core.number_fields import COMPLEX, quarter_turn
from widecov.core.samples.folds import FOLDS, Fold
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint
from widecov.runtime.spreading import spread_over_cores

_WIDEST_TRIED = 28  # the largest bandwidth that is cross-validated
_TRUSTED_SHARE = 1e-5  # of a variable's variance: the least residual that the lattice resolves
_COLUMNS, _TEST_ENTRIES = 5120, 2**16  # these keep the lattice in the cache, in few numpy calls
_NARROW = 4  # most searches end by here, so the lattice first goes no further
_WINDOW_ENTRIES = 2**18  # of the Gram matrices that are factorised at once
# As shares of a variable's variance: the least residual that a Gram matrix resolves, the least
# that is not an exact dependence, and what is added to every variable if there is one.
_GRAM_TRUSTED, _DEPENDENT, _RIDGE = 1e-6, 1e-12, 1e-6


@dataclass(frozen=True)
class _BandedMethod(Tunable):
    """The base of both banded methods: their `bandwidth` parameter, its limits and its cost."""

    uses_variable_order = True
    takes_weights = True
    uses_floors = True
    tuned_parameter = "bandwidth"

    bandwidth: int | None = field(
        default=None,
        metadata={
            "description": "How many earlier variables each one is regressed on; below the "
            "degrees of freedom. Cross-validated when absent.",
            "minimum": 0,
        },
    )

    @abstractmethod
    def regress(self, sample: Sample, bandwidth: int) -> Form:
        """Regress each variable on `bandwidth` earlier terms, and return the implied covariance.

        `bandwidth` counts whole variables, whether real or complex.
        """

    def largest_tried(self, train: Sample) -> int:
        """Return the widest bandwidth to try: at most half the degrees of freedom, and 28."""
        return min(int(train.degrees // 2), train.p - 1, _WIDEST_TRIED) // train.parts

    def fit_with(self, sample: Sample, value: int) -> Estimate:
        """Estimate the covariance with bandwidth `value`; refuse one that is too large.

        It must be below the degrees of freedom. One beyond the number of variables counts as the
        widest that they allow.
        """
        if value >= (degrees := sample.degrees / sample.parts):
            raise UnusableError(
                "invalid_option",
                f"`bandwidth` must be below the {degrees:.6g} degrees of freedom of these "
                f"data; it is {value}. Lower it, or leave it out to have it cross-validated.",
            )
        form = self.regress(sample, min(value, sample.p // sample.parts - 1))
        return Estimate(form, {"bandwidth": value})

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of p banded regressions, and of any bandwidth search."""
        width = min(_WIDEST_TRIED if self.bandwidth is None else self.bandwidth, n, p) + 1
        one_fit = p * (20.0 * n * width + width**3 + 1e5)
        usual = super().price(n, p)
        if self.uses_folds:
            return usual.with_operations(usual.operations + one_fit * (2 * FOLDS), refits=FOLDS)
        return usual.with_operations(usual.operations + one_fit)


@dataclass(frozen=True)
class BandedPrecision(_BandedMethod):
    """The method that regresses each variable on those just before it: Σ̂⁻¹ = TᵀD⁻¹T.

    T is a unit lower band of negated coefficients, and D holds the residual variances.
    """

    name = "banded_precision"
    best_for = "Variables in a natural order, such as spectra, time points or a line of sensors."
    source = "Bickel and Levina (2008), Regularized estimation of large covariance matrices"

    def held_out(self, fold: Fold) -> Array:
        """Return each held-out row's log-likelihood under this bandwidth.

        One lattice filter scores many bandwidths at once, and the fold caches them. Complex data,
        and bandwidths that the filter does not reach, take a whole fit.
        """
        width, widest = self.bandwidth, self.largest_tried(fold.train)
        if width is None or width > widest or fold.train.field is COMPLEX:
            return super().held_out(fold)
        if fold.memo.get("lattice reach", -1) < width:
            fold.memo["lattice reach"] = min(widest, _NARROW) if width <= _NARROW else widest
            fold.memo["lattice"] = _lattice_log_likelihoods(fold, fold.memo["lattice reach"])
        scores: Array = fold.memo["lattice"]
        return scores[width] if width < len(scores) else super().held_out(fold)

    def regress(self, sample: Sample, bandwidth: int, extra: Array | float = 0.0) -> Form:
        """Regress each variable on the `bandwidth` before it, and return the implied covariance.

        `extra` (p) is added to the variances as independent noise.
        """
        variances, bandwidth = sample.positive_variances + extra, bandwidth * sample.parts
        deviations = np.sqrt(variances)
        regressions = _window_regressions(sample, deviations, bandwidth, 0.0)
        if regressions is None:
            variances = variances * (1 + _RIDGE)
            regressions = _window_regressions(sample, deviations, bandwidth, _RIDGE)
            assert regressions is not None
        coefficients, residual_shares = regressions
        band: Array = np.zeros((bandwidth + 1, sample.p))
        band[0] = 1
        for lag in range(1, bandwidth + 1):
            band[lag, :-lag] = -coefficients[lag:, -lag] * deviations[lag:] / deviations[:-lag]
        if sample.field is COMPLEX:
            band, residual_shares = _with_imaginary_parts(band), residual_shares[::2].repeat(2)
        return BandedPrecisionForm(band, residual_shares * deviations**2, variances)


@dataclass(frozen=True)
class BandedCovariance(_BandedMethod):
    """The method that regresses each variable on the residuals of those just before it: Σ̂ = LDLᵀ.

    Those residuals are orthogonal. L is a unit lower band of coefficients, and D holds the residual
    variances.
    """

    name = "banded_covariance"
    best_for = "Ordered variables whose correlation vanishes beyond a short distance."
    source = (
        "Rothman, Levina and Zhu (2010), A new approach to Cholesky-based covariance "
        "regularization in high dimensions"
    )

    def regress(self, sample: Sample, bandwidth: int) -> Form:
        """Return the banded covariance LDLᵀ (p × p), by Gram-Schmidt within the band."""
        bandwidth, is_complex = bandwidth * sample.parts, sample.field is COMPLEX
        totals = sample.m * sample.positive_variances
        residuals = sample.values.T.copy()
        lengths = np.sqrt(totals)
        band = np.zeros((sample.p, bandwidth + 1))  # row j: its coefficients, then 1
        for j in range(0, sample.p if bandwidth else 0, sample.parts):
            if not j % 512:
                checkpoint()
            start, residual = max(j - bandwidth, 0), residuals[j]
            before = residuals[start:j]
            loadings = before @ residual
            residual -= loadings @ before
            square = residual @ residual
            if square < 0.5 * totals[j]:  # or orthogonality would drift
                residual -= (before @ residual) @ before
                square = residual @ residual
            band[j, start - j - 1 : -1] = loadings / lengths[start:j]
            if square > _DEPENDENT * totals[j]:
                lengths[j] = np.sqrt(square)
                residual /= lengths[j]
            else:
                lengths[j] *= np.sqrt(_RIDGE) if sample.variances[j] else 1
                residual[:] = 0
            if is_complex:  # worked out apart, the imaginary part would drift by rounding
                residuals[j + 1], lengths[j + 1] = quarter_turn(residual), lengths[j]
        diagonals: Array = np.zeros((bandwidth + 1, sample.p))
        diagonals[0] = 1
        for lag in range(1, bandwidth + 1):
            diagonals[lag, :-lag] = band[lag:, -1 - lag]
        diagonals = _with_imaginary_parts(diagonals) if is_complex else diagonals
        return BandedCovarianceForm(diagonals, lengths**2 / sample.m)


def _with_imaginary_parts(band: Array) -> Array:
    """Fill in the imaginary parts' regressions in a banded factor of complex data.

    `band` (k × p) holds the factor's diagonals, and the result has k + 1. Only a real part is
    regressed on whole complex variables, and its coefficients give the imaginary part's.
    """
    whole = np.vstack([band, np.zeros(band.shape[1])])
    whole[::2, 1::2], whole[1, ::2], whole[3::2, ::2] = band[::2, ::2], 0, -band[1::2, 1::2]
    return whole


def _window_regressions(
    sample: Sample, deviations: Array, width: int, ridge: float
) -> tuple[Array, Array] | None:
    """Regress each variable, at unit variance, on the `width` before it.

    Returns the coefficients (p × width) and the residual variances (p); or None if, without a
    ridge, some variable depends exactly on its neighbours.
    """
    coefficients, shares = np.empty((sample.p, width)), np.empty(sample.p)
    lengths = np.sqrt(sample.m) * deviations
    step = int(np.clip(_WINDOW_ENTRIES // (width + 1) ** 2, 1, 256))
    for block in blocks(sample.p, step):
        # Zero columns stand in for the neighbours that the first variables lack.
        start = max(block.start - width, 0)
        columns = np.zeros((len(sample.values), block.stop - block.start + width))
        used = slice(start, block.stop)
        np.divide(sample.values[:, used], lengths[used], out=columns[:, start - block.stop :])
        lower = _window_factors(columns, width + 1, ridge)
        if lower is None:
            return None
        solved = coefficients[block]
        for i in reversed(range(width)):
            known = np.einsum("ij,ij->i", lower[:, i + 1 : width, i], solved[:, i + 1 :])
            solved[:, i] = (lower[:, width, i] - known) / lower[:, i, i]
        shares[block] = lower[:, width, width] ** 2
    return coefficients, shares


def _window_factors(columns: Array, size: int, ridge: float) -> Array | None:
    """Return the Cholesky factor of the correlations of every `size` adjacent columns.

    The result is windows × size × size, or None if a window is singular. Each column counts as
    having unit length. The factors come from the Gram matrix where that is safe, else from QR.
    """
    gram = columns.T @ columns
    np.fill_diagonal(gram, 1 + ridge)
    windows = np.diagonal(sliding_window_view(gram, (size, size))).transpose(2, 0, 1)
    try:
        lower: Array = np.linalg.cholesky(windows)
        if ridge or np.diagonal(lower, axis1=1, axis2=2).min() ** 2 > _GRAM_TRUSTED:
            return lower
    except np.linalg.LinAlgError:
        pass
    # One extra row for each short column gives it the rest of its length, orthogonal to all else.
    lacking = 1 - column_squares(columns)
    completed = np.vstack([columns, np.diag(np.sqrt(np.where(lacking > 1e-9, lacking, 0)))])
    runs = sliding_window_view(qr_triangle(completed), size, axis=1).transpose(1, 0, 2)
    lower = qr_triangle(runs).transpose(0, 2, 1)
    return lower if np.min(np.diagonal(lower, axis1=1, axis2=2) ** 2) > _DEPENDENT else None


def _lattice_log_likelihoods(fold: Fold, widest: int) -> Array:
    """Return the held-out log-likelihoods under every bandwidth from 0 (bandwidths × rows).

    Let f be a variable's residual on the k before it, and b the residual of the (k + 1)-th before
    it on those same k. One step of the lattice, f − αb and b − βf, gives both for k + 1. Schur's
    recursion finds each α and β from the band of the correlation matrix, with no pass over the
    training rows. The result ends short of `widest` where some residual grows too small to trust.
    """
    train = fold.train
    deviations = np.sqrt(train.positive_variances)

    def of_columns(block: slice) -> Array:
        """Return each row's log-determinant and squares over one block, for each bandwidth."""
        # The lattice of a block starts `widest` columns early, and those columns are not scored.
        used = slice(max(block.start - widest, 0), block.stop)
        scored = slice(block.start - used.start, None)
        band = band_products(train.values[:, used], widest)
        lengths = np.sqrt(train.m) * deviations[used]
        for lag in range(1, len(band)):
            band[lag, lag:] /= lengths[lag:] * lengths[: len(lengths) - lag]
        steps, shares = _schur_recursion(band)
        weights = 1 / shares
        weights[:, : scored.start] = 0
        squares = [
            _lattice_squares(fold.test[rows, used] / deviations[used], steps, weights)
            for rows in blocks(len(fold.test), max(1, _TEST_ENTRIES // len(lengths)))
        ]
        return np.asarray(np.hstack(squares) + np.log(shares[:, scored]).sum(axis=1)[:, None])

    each = spread_over_cores if uses_every_core(*train.values.shape) else map
    totals = np.full((widest + 1, len(fold.test)), np.log(2 * np.pi * deviations**2).sum())
    for part in each(of_columns, blocks(train.p, _COLUMNS)):
        totals = totals[: len(part)] + part[: len(totals)]
    return np.asarray(-0.5 * totals)


def _schur_recursion(band: Array) -> tuple[list[tuple[Array, Array]], Array]:
    """Return a lattice filter's coefficients and residual variances, from a band of correlations.

    Each step, one for each lag, is the pair α and β that updates the forward and backward residuals
    f and b to f − αb and b − βf, for the columns past that lag. The variances (bandwidths × p) are
    shares of each variable's own. Both end where one grows too small to trust.
    """
    forward, backward = band[1:].copy(), band[1:].copy()  # products of f and b with earlier columns
    shares, backward_shares = [np.ones(band.shape[1])], np.ones(band.shape[1])
    steps = []
    for lag in range(1, min(len(band), band.shape[1])):
        own, behind = shares[-1][lag:], backward_shares[:-1]
        forward, backward = forward[:, 1:], backward[:-1, :-1]
        product, forward = forward[0], forward[1:]
        alpha, beta = product / behind, product / own
        kept = 1 - alpha * beta
        if min((own * kept).min(), (backward_shares := behind * kept).min()) < _TRUSTED_SHARE:
            break
        forward, backward = forward - alpha * backward, backward - beta * forward
        steps.append((alpha, beta))
        shares.append(np.concatenate([shares[-1][:lag], own * kept]))
    return steps, np.array(shares)


def _lattice_squares(forward: Array, steps: list[tuple[Array, Array]], weights: Array) -> Array:
    """Pass rows through a lattice filter, and sum each row's weighted squared residuals.

    The result is bandwidths × rows. `forward` (rows × p) holds the rows, and is overwritten.
    `steps` are from `_schur_recursion`, and `weights` (bandwidths × p) are the inverse residual
    variances.
    """
    backward, squares = forward.copy(), [forward**2 @ weights[0]]
    for lag, (alpha, beta) in enumerate(steps, 1):
        behind, own = backward[:, :-1], forward[:, lag:]
        backward = behind - beta * own
        own -= alpha * behind
        squares.append(forward**2 @ weights[lag])
    return np.array(squares)
