"""Samples before anything is learnt from them, from which each fold starts afresh."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form
from widecov.core.linalg import EPS, Array, Indices
from widecov.core.samples.folds import Fold, contiguous_folds
from widecov.core.samples.sample import Sample, effective_count, prepare
from widecov.core.treatments import imputation
from widecov.core.treatments.residuals import independent_rows
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint

Validation = Literal["folds", "forward"]


@dataclass(frozen=True, eq=False)
class Dataset:
    values: NDArray[Any]  # n × p
    center: bool = True
    weights: Array | None = None  # n, positive
    has_gaps: bool = False  # NaN in `values`, to be imputed
    epsilon: Array | float | None = None  # the relative precision of each column on arrival
    truth: Form | None = None
    offset: Array | float = 0.0  # a mean that was removed earlier

    def sample(self, *, standardize: bool = False, robust: bool = False) -> Sample:
        values = self.values
        sample = prepare(
            imputation.completed(values, self.weights, self.center) if self.has_gaps else values,
            center=self.center,
            standardize=standardize,
            robust=robust,
            weights=self.weights,
            truth=self.truth,
            epsilon=self.epsilon,
        )
        np.add(sample.mean, self.offset, out=sample.mean)
        return sample

    def having_lost(self, degrees: int, *, may_mix: bool = True) -> "Dataset":
        """The equivalent independent rows, each a mixture; or else the same rows stretched."""
        n, weights = len(self.values), self.weights
        count = n if weights is None else effective_count(weights)
        if degrees == self.center:
            return self
        if count - degrees < 1 + (weights is None):
            raise UnusableError(
                "invalid_option",
                f"`ddof` is {degrees}, which leaves too little of {count:.6g} samples: an estimate "
                "needs 2 degrees of freedom. Lower it, or send more samples.",
            )
        # Measured from an observed value, so that a constant variable stays exactly constant.
        origin = np.nanmax(self.values, axis=0).astype(np.float64) * self.center
        values = self.values - origin
        seen = ~np.isnan(values) * (1.0 if weights is None else weights[:, None])
        mean = np.nansum(values * seen, axis=0) / seen.sum(axis=0) * self.center
        values -= mean
        plain = replace(self, offset=origin + mean)
        if may_mix and weights is None and not self.has_gaps and degrees:
            rows = independent_rows(values, degrees)
            if rows is not None:
                return replace(plain, values=rows, center=False)
        return replace(plain, values=values * np.sqrt((count - self.center) / (count - degrees)))

    def folds(self, validation: Validation) -> Iterator[Fold]:
        """The held-out rows keep their gaps, and take no part in filling the others'."""
        n = len(self.values)
        for train, test in _splits(n, self.weights, validation):
            checkpoint()
            # A variable that the training rows hardly show can be neither fitted nor scored.
            known = np.count_nonzero(~np.isnan(self.values[train]), axis=0) >= 2
            try:
                sample = self._part(train, known).sample()
            except UnusableError:
                continue  # all the variation, or all the weight, lies in the held-out rows
            rows = (self.values[test] + np.asarray(self.offset, np.float64))[:, known] - sample.mean
            yield Fold(
                sample, rows, np.ones(n)[test] if self.weights is None else self.weights[test]
            )
            del sample, rows

    def _part(self, rows: Indices, columns: NDArray[np.bool_]) -> "Dataset":
        weights = None if self.weights is None else self.weights[rows]
        part = replace(self, values=self.values[rows], weights=weights)
        if columns.all():
            return part
        epsilon, offset = (
            np.broadcast_to(value, len(columns))[columns]
            for value in (EPS if self.epsilon is None else self.epsilon, self.offset)
        )
        values = part.values[:, columns]
        return replace(part, values=values, epsilon=epsilon, offset=offset, truth=None)


def _splits(n: int, weights: Array | None, validation: Validation) -> list[tuple[Indices, Indices]]:
    """Training rows and held-out rows. `forward` scores the second half, block by block."""
    if validation == "folds":
        return [(np.delete(np.arange(n), test), test) for test in contiguous_folds(n, weights)]
    later = contiguous_folds(n, weights, 2)[-1]
    blocks = contiguous_folds(len(later), None if weights is None else weights[later])
    return [(np.arange(later[block[0]]), later[block]) for block in blocks]
