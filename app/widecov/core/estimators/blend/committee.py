"""A set of members at work on one sample: fitting them, hearing their evidence, summing them."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from widecov.core.estimators.blend.member import Model
from widecov.core.estimators.blend.views import VIEWS, ViewName
from widecov.core.estimators.blend.weights import Evidence
from widecov.core.estimators.blend.whiteners import Sum, Whitener
from widecov.core.folds import FOLDS, folds_of
from widecov.core.linalg import Array
from widecov.core.sample import Sample
from widecov.errors import UnusableError
from widecov.guard import checkpoint

Member = tuple[ViewName, Model]

_MANY_VARIABLES = 600  # beyond which the first and the last fold are evidence enough


def scored_folds(n: int, p: int) -> Sequence[int] | None:
    """None for all."""
    return None if p <= _MANY_VARIABLES or n < 4 * FOLDS else (0, -1)


class Committee:
    def __init__(self, members: Sequence[Member]) -> None:
        """Members that share a view should stand together, so that it is made once."""
        self.members = members
        self.errors: dict[int, str] = {}  # why a member is left out, by its number

    def evidence(self, sample: Sample) -> Evidence | None:
        """None if no fold can be scored."""
        count, p = len(self.members), sample.p
        diagonals, masses, gram = [], [], np.zeros((count, count))
        for fold in folds_of(sample, only=scored_folds(sample.n, p)):
            test = fold.test * np.sqrt(fold.weights)[:, None]
            diagonal, white = np.ones((count, p)), np.zeros((count, test.size))
            for number, whitener, scale in self._fitted(fold.train, range(count)):
                diagonal[number] = whitener.diagonal / scale / fold.train.units
                white[number] = whitener.apply(test / scale).ravel()
                if not white[number] @ white[number] < 1e200:
                    self.errors[number] = "The held-out likelihood is not finite."
                    white[number] = 0
            gram += white @ white.T
            diagonals.append(diagonal)
            masses.append(fold.weights.sum())
        if not gram.any():
            return None
        cells = sum(masses) * p
        return Evidence(np.hstack(diagonals), np.repeat(masses, p) / cells, gram / cells)

    def weights(self, evidence: Evidence, smallest_share: float) -> Array:
        """All zero if every member has failed."""
        weights = np.zeros(len(self.members))
        if len(usable := np.delete(np.arange(len(weights)), list(self.errors))):
            weights[usable] = evidence.of(usable).best_weights(smallest_share)
        return weights

    def summed(self, sample: Sample, weights: Array) -> Sum | None:
        """None if a member that has weight fails on this sample."""
        fitted = self._fitted(sample, np.flatnonzero(weights).tolist())
        terms = [(whitener, weights[number] / scale) for number, whitener, scale in fitted]
        return Sum(terms) if 0 < len(terms) == np.count_nonzero(weights) else None

    def _fitted(
        self, sample: Sample, numbers: Sequence[int]
    ) -> Iterator[tuple[int, Whitener, Array]]:
        """Each one's number, whitener and units. One that fails is entered in `errors` instead."""
        sample = sample.with_values(sample.values)
        usable = [number for number in numbers if number not in self.errors]
        for name, group in groupby(usable, lambda number: self.members[number][0]):
            view = None
            for number in group:
                checkpoint()
                try:
                    view = view or VIEWS[name](sample)
                    whitener = self.members[number][1].whitener(view)
                    if not np.all(np.isfinite(whitener.diagonal) & (whitener.diagonal > 0)):
                        raise np.linalg.LinAlgError("its factor is not positive and finite")
                except (np.linalg.LinAlgError, UnusableError) as error:
                    self.errors[number] = f"On {sample.n} samples: {error}"
                else:
                    yield number, whitener, view.scale
