"""Removing the effect of regressors, so that independent rows are left.

Centring is the case of one regressor. Covariates are others, and so are the directions that
residuals have lost, which stand for covariates that were never sent.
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
from widecov.core.samples.sample import Effects, Sample, plain_sample
from widecov.errors import UnusableError

_COLLINEAR = 1e-6  # a singular value, with columns of unit length; float32 is no more exact
_BLOCK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Design:
    center: bool
    columns: Array  # n × k: the regressors besides the mean

    @property
    def is_plain(self) -> bool:
        return not self.columns.shape[1]

    @property
    def rank(self) -> int:
        """The degrees of freedom that it uses up, with the mean's."""
        return int(self.center if self.is_plain else self.basis().shape[1])

    def only(self, rows: Indices | NDArray[np.bool_]) -> "Design":
        return Design(self.center, self.columns[rows])

    def beside(self, more: Array) -> "Design":
        return Design(self.center, np.hstack([self.columns, more]))

    def basis(self, roots: Array | None = None) -> Array:
        """n × r and orthonormal: all the regressors, once each row is multiplied by its root."""
        return self._solved(np.ones(len(self.columns)) if roots is None else roots)[0]

    def _solved(self, roots: Array) -> tuple[Array, Array, Array]:
        """The basis, with the mean's column first; the columns' mean; and the map (k × r) from
        coordinates in that basis to the columns' coefficients.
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
        return (
            basis,
            first + shift,
            np.hstack([padding, to_coefficients]),
        )

    def fitted(self, values: NDArray[Any], weights: Array | None = None) -> Array:
        """n × p: each variable's weighted regression on its observed cells, in every row."""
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

    def error_of_fit(self, weights: Array | None) -> tuple[Array, Array]:
        """The columns' mean o, and Q: at z the fit errs by u Q uᵀ variances, for u = (1, z − o)."""
        roots = np.ones(len(self.columns)) if weights is None else np.sqrt(weights)
        basis, origin, to_coefficients = self._solved(roots)
        of_mean = (np.arange(basis.shape[1]) < self.center) / np.linalg.norm(roots)
        weighted = basis * roots[:, None] @ np.vstack([of_mean, to_coefficients]).T
        return origin, weighted.T @ weighted

    def prediction_variances(self, train: Indices, test: Indices, weights: Array | None) -> Array:
        """Of a `test` row's error under the regression on `train`, over one sample's variance.

        Infinite for a row that `train` cannot predict, such as one from another batch.
        """
        roots = np.ones(len(train)) if weights is None else np.sqrt(weights[train])
        basis, origin, to_coefficients = self.only(train)._solved(roots)
        rows = self.columns[test] - origin
        coordinates = rows @ to_coefficients
        coordinates[:, : self.center] = 1 / np.linalg.norm(roots)
        spanned = coordinates @ (basis.T @ ((self.columns[train] - origin) * roots[:, None]))
        units = np.abs(self.columns - origin).max(axis=0) + 1e-300
        known = np.abs((spanned - rows) / units).max(axis=1, initial=0) < 1e-4
        spread = (basis * roots[:, None]).T @ (basis * roots[:, None])
        return np.where(known, 1 + np.sum(coordinates @ spread * coordinates, axis=1), np.inf)


def regressed(sample: Sample, design: Design, *, contrasts: bool = False) -> tuple[Sample, Indices]:
    """Independent rows with the residuals' cross-products, and the row that each stands for.

    `sample` is not standardised, and its values are overwritten. The regression honours its
    weights and sizes. A mean alone is left to the folds, unless it is to go by `contrasts` too.
    """
    if design.is_plain and not (contrasts and design.center):
        return sample, np.arange(sample.n)
    roots = np.ones(sample.n) if sample.multipliers is None else sample.multipliers
    basis, origin, to_coefficients = design._solved(roots)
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
    reflection = _Reflection(basis)
    rows, kept = reflection.of(residuals), reflection.kept
    weights = None if sample.weights is None else reflection.variances((roots * sizes) ** 2)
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
    left = left if sample.sizes is None else left.resized(sizes[kept])
    effects = None if design.is_plain else Effects(origin, to_coefficients @ coordinates)
    return replace(left, mean=sample.mean, constant=explained, effects=effects), kept


class _Reflection:
    """From n residuals to the n − r independent rows that are nearest to n − r of them.

    These are Theil's BLUS residuals. Each row changes little, so folds of them are still runs of
    time, and they depend on the span of `basis` alone, not on how rounding has turned it.
    """

    def __init__(self, basis: Array) -> None:
        self._basis, self._dropped = basis, most_involved(basis)
        self.kept = np.delete(np.arange(len(basis)), self._dropped)
        left, cosines, right = np.linalg.svd(basis[self._dropped])
        self._mixing = basis[self.kept] @ (right.T / (1 + cosines) @ left.T)

    def of(self, residuals: Array) -> Array:
        rows, dropped = residuals[self.kept], residuals[self._dropped]
        for block in blocks(rows.shape[1], _BLOCK_ENTRIES // len(rows)):
            rows[:, block] -= self._mixing @ dropped[:, block]
        return rows

    def variances(self, before: Array) -> Array:
        """Of each new row, given those of the rows before the regression."""
        basis, kept, dropped, mixing = self._basis, self.kept, self._dropped, self._mixing
        weighted = basis * before[:, None]
        along = basis[kept] - mixing @ basis[dropped]
        across = weighted[kept] - mixing @ weighted[dropped]
        regression = np.sum((along @ (basis.T @ weighted) - 2 * across) * along, axis=1)
        total: Array = before[kept] + mixing**2 @ before[dropped] + regression
        return np.asarray(np.maximum(total, 1e-6 * before[kept]))


def most_involved(basis: Array) -> Indices:
    """One row for each regressor, by pivoting. Of rows that tie, the earliest is taken."""
    rest, chosen = basis * (1 - np.linspace(0, 1e-6, len(basis)))[:, None], []
    for _ in blocks(basis.shape[1], 1):
        chosen.append(best := int(row_squares(rest).argmax()))
        rest -= np.outer(rest @ rest[best], rest[best] / (rest[best] @ rest[best]))
    return np.array(chosen, dtype=np.intp)
