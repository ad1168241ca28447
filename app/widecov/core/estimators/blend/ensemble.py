"""A set of members at work on one sample: fitting them, hearing their evidence, summing them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np

from widecov.core.breakdown import NUMERICAL_ERRORS
from widecov.core.estimators.blend.member_models import MemberModel
from widecov.core.estimators.blend.views import ViewName, Views
from widecov.core.estimators.blend.weights import Evidence
from widecov.core.estimators.blend.whiteners import Sum, Whitener
from widecov.core.linalg import Array, Indices, blocks
from widecov.core.samples.folds import FOLDS, Fold, folds_of
from widecov.core.samples.sample import Sample
from widecov.core.treatments.robust import sizes_of
from widecov.runtime.guard import checkpoint

Member = tuple[ViewName, MemberModel]

_MANY_VARIABLES = 600  # beyond which the first and the last fold are evidence enough
_MANY_SAMPLES = 4 * FOLDS
_RACE = (1, 3, 0, 4, 2)  # the order of the folds, of which the first two are far apart
_HOPELESS = -1e-6  # a slope of the score, which is 0 for a member that has weight


def scored_folds(n: int, p: int) -> Sequence[int] | None:
    """None for all."""
    return None if p <= _MANY_VARIABLES or n < _MANY_SAMPLES else (0, -1)


def _tamed(white: Array, most: float) -> Array:
    """A factor on each row's squares, so that under its kindest member their mean is bounded."""
    squares = np.einsum("kij,kij->ki", white, white) / white.shape[2]
    kindest = squares.min(axis=0, where=squares > 0, initial=1e300)
    return np.asarray(np.minimum(most / kindest, 1))


class Ensemble:
    def __init__(self, members: Sequence[Member]) -> None:
        """Members that share a view should stand together, so that it is made once."""
        self.members = members
        self.errors: dict[int, str] = {}  # why a member is left out, by its number
        self.outrun: dict[int, float] = {}  # the score on which a member left the race
        self._whole_sizes: Callable[[], Array] | None = None

    def evidence(self, sample: Sample, *, quickly: bool = False) -> Evidence | None:
        """None if no fold can be scored.

        `quickly`, small data get rougher fits, and a member that has no weight after two folds, or
        three, is not fitted to the others.
        """
        count, p = len(self.members), sample.p
        diagonals, masses, grams = list[Array](), list[float](), np.zeros((p, count, count))
        varies = sample.variances > 0  # a constant has no error, and so would reward any confidence

        def so_far() -> Evidence | None:
            if not (own := grams[varies]).any():
                return None
            shares = np.repeat(masses, len(own)) / (sum(masses) * len(own))
            return Evidence(np.hstack([d[:, varies] for d in diagonals]), shares, own / sum(masses))

        only = scored_folds(sample.n, p)
        # Where variables seldom move, two folds may miss the very rows that a member is there for.
        is_quick = quickly and p <= _MANY_VARIABLES and sample.floors is None
        races = is_quick and sample.effective_samples >= _MANY_SAMPLES
        if is_quick:  # a row's size hardly depends on which others are held out
            self._whole_sizes = functools.cache(lambda: sizes_of(sample))
        for fold in folds_of(sample, only=_RACE if races else only):
            if races and len(masses) in (2, 3) and (early := so_far()):
                self._thin_out(early)
            diagonal, white = np.ones((count, p)), np.zeros((count, *fold.test.shape))
            for number, whitener, scale in self._fitted(
                fold.train, self._running.tolist(), fold if is_quick else None
            ):
                diagonal[number] = whitener.diagonal / scale / fold.train.units
                white[number] = whitener.apply(fold.test / scale)
                if not np.vdot(white[number], white[number]) < 1e200:
                    self.errors[number] = "The held-out likelihood is not finite."
                    white[number] = 0
            # No one row may drown what all the others say: it counts for at most four times them.
            white *= np.sqrt(fold.weights * _tamed(white, 4.0 * sample.n))[:, None]
            for some in blocks(p, 1024):
                by_variable = np.ascontiguousarray(white[:, :, some].transpose(2, 0, 1))
                grams[some] += by_variable @ by_variable.transpose(0, 2, 1)
            diagonals.append(diagonal)
            masses.append(fold.weights.sum())
            del fold, white
        return so_far()

    @property
    def _running(self) -> Indices:
        return np.delete(np.arange(len(self.members)), [*self.errors, *self.outrun])

    def _thin_out(self, evidence: Evidence) -> None:
        if len(running := self._running):
            for number in running[evidence.of(running).slopes() < _HOPELESS].tolist():
                self.outrun[number] = self.score_of(number, evidence)

    def score_of(self, number: int, evidence: Evidence) -> float:
        """On its own, over the folds that it was in."""
        return self.outrun.get(number) or evidence.of(np.array([number])).score(np.ones(1))

    def weights(
        self, evidence: Evidence, smallest_share: float, *, leaps_recur: bool = False
    ) -> Array:
        """All zero if every member has failed."""
        weights = np.zeros(len(self.members))
        if len(usable := self._running):
            weights[usable] = evidence.of(usable).best_weights(
                smallest_share, leaps_recur=leaps_recur
            )
        return weights

    def summed(self, sample: Sample, weights: Array) -> Sum | None:
        """None if a member that has weight fails on this sample."""
        fitted = self._fitted(sample, np.flatnonzero(weights).tolist())
        terms = [(whitener, weights[number] / scale) for number, whitener, scale in fitted]
        return Sum(terms) if 0 < len(terms) == np.count_nonzero(weights) else None

    def _fitted(
        self, sample: Sample, numbers: Sequence[int], trial: Fold | None = None
    ) -> Iterator[tuple[int, Whitener, Array]]:
        """Each one's number, whitener and units. One that fails is entered in `errors` instead."""
        whole, kept = self._whole_sizes, trial.kept if trial else slice(None)
        sizes = (lambda: whole()[kept]) if whole else None
        views = Views(sample.with_values(sample.values), trial is not None, sizes)
        usable = [number for number in numbers if number not in self.errors]
        for name, group in groupby(usable, lambda number: self.members[number][0]):
            view = None
            for number in group:
                checkpoint()
                try:
                    view = view or views.named(name)
                    whitener = self.members[number][1].whitener(view)
                    if not np.all(np.isfinite(whitener.diagonal) & (whitener.diagonal > 0)):
                        raise np.linalg.LinAlgError("its factor is not positive and finite")
                except NUMERICAL_ERRORS as error:
                    self.errors[number] = f"On {sample.count} samples: {error}"
                else:
                    yield number, whitener, view.scale
