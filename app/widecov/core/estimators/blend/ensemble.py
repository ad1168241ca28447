"""Cross-validating `blend`'s member models, choosing their weights and summing their fits."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from widecov.core.breakdown import NUMERICAL_ERRORS
from widecov.core.estimators.blend.knowledge.target import Target
from widecov.core.estimators.blend.member_models import MemberModel
from widecov.core.estimators.blend.schedule import Schedule
from widecov.core.estimators.blend.views import FULL, Care, ViewName, Views
from widecov.core.estimators.blend.weights import FoldEvidence
from widecov.core.estimators.blend.whiteners import Sum, Whitener
from widecov.core.linalg import Array, Indices, blocks
from widecov.core.samples.folds import folds_of
from widecov.core.samples.sample import Sample
from widecov.runtime.guard import checkpoint

Member = tuple[ViewName, MemberModel]  # a model, and the view of the data that it is fitted to

_HOPELESS = -1e-6  # a member is dropped below this slope, which is 0 if it has weight


class Ensemble:
    """The K member models of a `blend` fit, with a record of those that failed or were dropped.

    A member is known by its number in `members`. Those that share a view should stand together, so
    that the view is made once. `targets` are for the members that work from the caller's knowledge.
    """

    def __init__(
        self, members: Sequence[Member], targets: Mapping[str, Target] | None = None
    ) -> None:
        self.members, self._targets = members, targets or {}
        self.errors: dict[int, str] = {}  # why a member is left out, by its number
        self._dropped_scores: dict[int, float] = {}  # of the members that were dropped early

    def evidence(self, sample: Sample, schedule: Schedule) -> FoldEvidence | None:
        """Cross-validate the members, and return the statistics that score any weighted sum.

        Returns None if no fold can be scored. If a member fails after others have been dropped in
        its favour, they are all scored again without it.
        """
        count, p = len(self.members), sample.p
        diagonals, masses, grams = list[Array](), list[float](), np.zeros((p, count, count))
        varies = sample.variances > 0  # a constant has no error, and so would reward any confidence

        def so_far() -> FoldEvidence | None:
            """Return the statistics of the folds scored until now, or None if they are empty."""
            if not (own := grams[varies]).any():
                return None
            shares = np.repeat(masses, len(own)) / (sum(masses) * len(own))
            return FoldEvidence(
                np.hstack([d[:, varies] for d in diagonals]), shares, own / sum(masses)
            )

        for number, (_, model) in enumerate(self.members):
            if reason := model.reason_to_sit_out(sample):
                self.errors[number] = reason
        for fold in folds_of(sample, only=schedule.folds):
            if len(masses) in schedule.drops_after and (early := so_far()):
                self._drop_hopeless(early)
            running = self._remaining
            diagonal, white = np.ones((count, p)), np.zeros((count, *fold.test.shape))
            units = sample.units * fold.train.units
            views = self._views(fold.train, units, schedule.care.on_rows(fold.kept))
            for number, whitener, scale in self._fitted(views, running.tolist()):
                diagonal[number] = whitener.diagonal / scale / fold.train.units
                white[number] = whitener.apply(fold.test / scale)
                if not np.vdot(white[number], white[number]) < 1e200:
                    self.errors[number] = "The held-out likelihood is not finite."
                    white[number] = 0
            if self._dropped_scores and len(self._remaining) < len(running):
                self._dropped_scores.clear()
                del fold, views, white
                return self.evidence(sample, schedule)
            # No single row may dominate: it counts for at most four times all the others.
            white *= np.sqrt(fold.weights * _row_caps(white, 4.0 * sample.n))[:, None]
            for some in blocks(p, 1024):
                by_variable = np.ascontiguousarray(white[:, :, some].transpose(2, 0, 1))
                grams[some] += by_variable @ by_variable.transpose(0, 2, 1)
            diagonals.append(diagonal)
            masses.append(fold.weights.sum())
            del fold, views, white
        return so_far()

    @property
    def _remaining(self) -> Indices:
        """The numbers of the members that have neither failed nor been dropped."""
        return np.delete(np.arange(len(self.members)), [*self.errors, *self._dropped_scores])

    def _drop_hopeless(self, evidence: FoldEvidence) -> None:
        """Drop the members that would only lower the best weighted sum's held-out likelihood."""
        if len(running := self._remaining):
            for number in running[evidence.of(running).slopes() < _HOPELESS].tolist():
                self._dropped_scores[number] = self.score_of(number, evidence)

    def score_of(self, number: int, evidence: FoldEvidence) -> float:
        """Return one member's held-out log-likelihood per cell, over the folds that it was in."""
        return self._dropped_scores.get(number) or evidence.score_alone(number)

    def weights(
        self, evidence: FoldEvidence, smallest_share: float, *, leaps_recur: bool = False
    ) -> Array:
        """Return the members' weights (K) of greatest held-out likelihood; zeros if all failed.

        The arguments are those of `FoldEvidence.best_weights`.
        """
        weights = np.zeros(len(self.members))
        if len(usable := self._remaining):
            weights[usable] = evidence.of(usable).best_weights(
                smallest_share, leaps_recur=leaps_recur
            )
        return weights

    def summed(self, sample: Sample, weights: Array, care: Care = FULL) -> Sum | None:
        """Fit the members that have weight, and return the weighted sum of their whiteners.

        Returns None if one of them fails.
        """
        views = self._views(sample, sample.units, care)
        fitted = self._fitted(views, np.flatnonzero(weights).tolist())
        terms = [(whitener, weights[number] / scale) for number, whitener, scale in fitted]
        return Sum(terms) if 0 < len(terms) == np.count_nonzero(weights) else None

    def _views(self, sample: Sample, units: Array, care: Care) -> Views:
        """Return the views of a sample, which is the caller's data divided by `units` (p)."""
        return Views(sample.with_values(sample.values), care, units=units, targets=self._targets)

    def _fitted(
        self, views: Views, numbers: Sequence[int]
    ) -> Iterator[tuple[int, Whitener, Array]]:
        """Fit the members with these `numbers`, and yield each one's number, whitener and scale.

        The whitener applies to rows divided by that scale (p). Failures are recorded in `errors`.
        """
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
                    self.errors[number] = f"On {views.sample.count} samples: {error}"
                else:
                    yield number, whitener, view.scale


def _row_caps(white: Array, most: float) -> Array:
    """Return a factor for each held-out row that caps its mean whitened square at `most`.

    `white` is members × rows × p, and a row is judged by the member that gives it the least.
    """
    squares = np.einsum("kij,kij->ki", white, white) / white.shape[2]
    least = squares.min(axis=0, where=squares > 0, initial=1e300)
    return np.asarray(np.minimum(most / least, 1))
