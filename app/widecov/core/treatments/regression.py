"""Removing the effect of regressors, so that independent rows are left.

Centring is the case of one regressor. Covariates are others, and so are the directions that
residuals have lost, which stand for covariates that were never sent. See `covariates` under
"Treatments of the samples" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import (
    EPS,
    Array,
    Indices,
    blocks,
    column_squares,
    qr_triangle,
    row_squares,
)
from widecov.core.samples.sample import RegressorEffects, Sample, plain_sample
from widecov.errors import UnusableError

_COLLINEAR = 1e-6  # a singular value, with columns of unit length; float32 is no more exact
_BLOCK_ENTRIES = 2**20  # in a temporary array


@dataclass(frozen=True, eq=False)
class Design:
    """The design matrix of a regression on n rows: an optional mean, and k other regressors."""

    center: bool  # whether the mean is a regressor
    columns: Array  # n × k: the regressors besides the mean

    @property
    def is_plain(self) -> bool:
        """Whether there is no regressor besides the mean."""
        return not self.columns.shape[1]

    @property
    def rank(self) -> int:
        """The degrees of freedom that the regression uses up, including the mean's."""
        return int(self.center if self.is_plain else self.basis().shape[1])

    def only(self, rows: Indices | NDArray[np.bool_]) -> "Design":
        """Return the design of just these `rows`, given as a mask or as indices."""
        return Design(self.center, self.columns[rows])

    def beside(self, more: Array) -> "Design":
        """Return the design with `more` regressors (n × j) after its own."""
        return Design(self.center, np.hstack([self.columns, more]))

    def basis(self, roots: Array | None = None) -> Array:
        """Return an orthonormal basis (n × r) of the regressors, including the mean.

        Each row is first multiplied by its entry of `roots`, the square root of its weight.
        """
        return self._orthogonalised(np.ones(len(self.columns)) if roots is None else roots)[0]

    def _orthogonalised(self, roots: Array) -> tuple[Array, Array, Array]:
        """Return an orthonormal basis of the regressors, their mean, and a map to coefficients.

        Each row is first multiplied by its entry of `roots`, the square root of its weight. The
        basis (n × r) has the intercept first, and the mean (k) is weighted. The map (k × r) takes
        coordinates in that basis to the coefficients of `columns`.
        """
        ones = (roots / np.linalg.norm(roots))[:, None][:, : self.center]
        if self.is_plain:
            return ones, np.zeros(0), np.zeros((0, ones.shape[1]))
        first = self.columns[roots.argmax()] * self.center  # so that a constant becomes exactly 0
        shift = roots**2 @ (self.columns - first) / (roots @ roots) * self.center
        columns = (self.columns - first - shift) * roots[:, None]
        lengths = np.sqrt(column_squares(columns))
        lengths[lengths == 0] = 1
        _, singular, right = np.linalg.svd(qr_triangle(columns / lengths), full_matrices=False)
        kept = singular > _COLLINEAR
        to_coefficients = right[kept].T / singular[kept] / lengths[:, None]
        # As a product, so that a row of next to no weight keeps its own digits.
        basis = np.hstack([ones, columns @ to_coefficients])
        padding = np.zeros((len(lengths), ones.shape[1]))
        return basis, first + shift, np.hstack([padding, to_coefficients])

    def fitted(self, values: NDArray[Any], weights: Array | None = None) -> Array:
        """Return the fitted values (n × p) of each variable's weighted least-squares regression.

        A variable with gaps is regressed on its observed cells, and gets a value in every row.
        """
        roots = np.ones(len(values)) if weights is None else np.sqrt(weights / weights.max())
        basis, gaps = self.basis(roots), np.isnan(values)
        rank = basis.shape[1]
        coordinates = (basis * roots[:, None]).T @ np.where(gaps, 0, values)
        gappy = np.flatnonzero(gaps.any(axis=0)) if rank else np.empty(0, np.intp)
        for block in blocks(len(gappy), _BLOCK_ENTRIES // max(basis.size, 1)):
            seen = basis.T * ~gaps[:, gappy[block]].T[:, None, :]
            grams = seen @ basis
            # Where a variable's cells say nothing of a regressor, its coefficient is zero.
            ridges = 1e-10 * np.trace(grams, axis1=1, axis2=2)[:, None] + 1e-300
            grams[:, range(rank), range(rank)] += ridges * np.where(np.arange(rank), 1, 1e-6)
            solved = np.linalg.solve(grams, coordinates.T[gappy[block], :, None])
            coordinates[:, gappy[block]] = solved[..., 0].T
        return np.asarray(basis / roots[:, None] @ coordinates)

    def determines(self, contrasts: Array) -> NDArray[np.bool_]:
        """Mark the `contrasts` (c × k) of the coefficients that every best fit gives alike."""
        basis, origin, to_coefficients = self._orthogonalised(np.ones(len(self.columns)))
        columns = self.columns - origin
        lengths = np.sqrt(column_squares(columns))
        lengths[lengths == 0] = 1
        missed = (contrasts - contrasts @ to_coefficients @ (basis.T @ columns)) / lengths
        return np.asarray(row_squares(missed) <= 1e-8 * row_squares(contrasts / lengths))

    def error_of_fit(self, weights: Array | None) -> tuple[Array, Array]:
        """Return the regressors' mean o (k), and the matrix Q that gives a fitted value's error.

        At the regressors z, that error has u Q uᵀ times one sample's variance, for u = (1, z − o).
        """
        roots = np.ones(len(self.columns)) if weights is None else np.sqrt(weights)
        basis, origin, to_coefficients = self._orthogonalised(roots)
        of_mean = (np.arange(basis.shape[1]) < self.center) / np.linalg.norm(roots)
        weighted = basis * roots[:, None] @ np.vstack([of_mean, to_coefficients]).T
        return origin, weighted.T @ weighted

    def prediction_variances(self, train: Indices, test: Indices, weights: Array | None) -> Array:
        """Return the variance of each `test` row's error under the regression on the `train` rows.

        It is relative to one sample's variance, and infinite for a row that `train` cannot predict,
        such as one from another batch.
        """
        roots = np.ones(len(train)) if weights is None else np.sqrt(weights[train])
        basis, origin, to_coefficients = self.only(train)._orthogonalised(roots)
        rows = self.columns[test] - origin
        coordinates = rows @ to_coefficients
        coordinates[:, : self.center] = 1 / np.linalg.norm(roots)
        spanned = coordinates @ (basis.T @ ((self.columns[train] - origin) * roots[:, None]))
        units = np.abs(self.columns - origin).max(axis=0) + 1e-300
        known = np.abs((spanned - rows) / units).max(axis=1, initial=0) < 1e-4
        spread = (basis * roots[:, None]).T @ (basis * roots[:, None])
        return np.where(known, 1 + np.sum(coordinates @ spread * coordinates, axis=1), np.inf)


def regress_out(
    sample: Sample, design: Design, *, contrasts: bool = False
) -> tuple[Sample, Indices]:
    """Remove the regressors from a sample, leaving n − r independent rows in place of n.

    The new rows have the residuals' cross-products. Returns their sample, and the index of the old
    row that each stands for. `sample` must not be standardised, and its values are overwritten. The
    regression honours its weights and sizes. A design with only a mean changes nothing, since folds
    can centre themselves, unless `contrasts` asks for that row to be given up too.
    """
    if design.is_plain and not (contrasts and design.center):
        return sample, np.arange(sample.n)
    roots = np.ones(sample.n) if sample.multipliers is None else sample.multipliers
    basis, origin, to_coefficients = design._orthogonalised(roots)
    if sample.n - basis.shape[1] < 2 and design.is_plain:
        raise UnusableError(
            "too_few_samples",
            "This method needs 3 distinct complex samples when it removes the mean; there are 2. "
            "Send more, or set center=false.",
        )
    if sample.n - basis.shape[1] < 2:
        raise UnusableError(
            "too_few_samples",
            f"The mean and the covariates use up {basis.shape[1]} degrees of freedom of "
            f"{sample.n} distinct samples, and an estimate needs 2 more. Use fewer covariates or "
            "factors with fewer levels, or send more samples.",
        )
    residuals, noise = sample.values, sample.noise
    coordinates = basis.T @ residuals
    for block in blocks(sample.p, _BLOCK_ENTRIES // sample.n):
        residuals[:, block] -= basis @ coordinates[:, block]
    explained = column_squares(residuals) <= (8 * noise) ** 2
    residuals[:, explained] = 0

    sizes = np.ones(sample.n) if sample.sizes is None else sample.sizes
    blus = _Blus(basis)
    rows, kept = blus.of(residuals), blus.kept
    weights = None if sample.weights is None else blus.variances((roots * sizes) ** 2)
    rows *= (sizes[kept] if weights is None else sizes[kept] / np.sqrt(weights))[:, None]
    largest = np.maximum(rows.max(axis=0), -rows.min(axis=0))
    epsilon = np.maximum(sample.rounding / np.where(largest > 0, largest, np.inf), EPS)
    left = plain_sample(
        rows,
        center=False,
        weights=weights,
        covariances=sample.covariances,
        epsilon=epsilon,
        overwrite=True,
    )
    left = left if sample.sizes is None else left.divided_by_sizes(sizes[kept])
    effects = None if design.is_plain else RegressorEffects(origin, to_coefficients @ coordinates)
    return replace(left, mean=sample.mean, constant=explained, effects=effects), kept


class _Blus:
    """The map from a regression's n residuals to n − r independent rows, for r regressors.

    These are Theil's BLUS residuals. Each is near one of the old rows, so folds of them are still
    stretches of time. They depend on the span of `basis` alone, not on how rounding has turned it.
    """

    def __init__(self, basis: Array) -> None:
        self._basis, self._dropped = basis, pivot_rows(basis)
        self.kept = np.delete(np.arange(len(basis)), self._dropped)
        left, cosines, right = np.linalg.svd(basis[self._dropped])
        self._mixing = basis[self.kept] @ (right.T / (1 + cosines) @ left.T)

    def of(self, residuals: Array) -> Array:
        """Return the n − r independent rows that stand for a regression's `residuals` (n × p)."""
        rows, dropped = residuals[self.kept], residuals[self._dropped]
        for block in blocks(rows.shape[1], _BLOCK_ENTRIES // len(rows)):
            rows[:, block] -= self._mixing @ dropped[:, block]
        return rows

    def variances(self, before: Array) -> Array:
        """Return each independent row's variance, given the n rows' own `before` the regression."""
        basis, kept, dropped, mixing = self._basis, self.kept, self._dropped, self._mixing
        weighted = basis * before[:, None]
        along = basis[kept] - mixing @ basis[dropped]
        across = weighted[kept] - mixing @ weighted[dropped]
        regression = np.sum((along @ (basis.T @ weighted) - 2 * across) * along, axis=1)
        total: Array = before[kept] + mixing**2 @ before[dropped] + regression
        return np.asarray(np.maximum(total, 1e-6 * before[kept]))


def pivot_rows(basis: Array) -> Indices:
    """Return r rows that best span the columns of `basis` (n × r), by greedy pivoting.

    Of rows that tie, the earliest is taken.
    """
    rows, chosen = basis * (1 - np.linspace(0, 1e-6, len(basis)))[:, None], list[int]()
    squares = row_squares(rows)  # of each row's part outside the span of those chosen
    spanned = np.zeros((basis.shape[1],) * 2)  # orthonormal rows
    for _ in blocks(basis.shape[1], 1):
        chosen.append(best := int(squares.argmax()))
        rest = rows[best] - spanned @ rows[best] @ spanned
        rest -= spanned @ rest @ spanned
        spanned[len(chosen) - 1] = direction = rest / np.linalg.norm(rest)
        squares -= (rows @ direction) ** 2
    return np.array(chosen, dtype=np.intp)
