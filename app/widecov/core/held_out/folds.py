"""Refitting a method with rows held out, one fold at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from widecov.core import marginals
from widecov.core.forms import Form
from widecov.core.held_out.unseen import filled_and_surprises
from widecov.core.linalg import Array, Indices, evenly_spaced
from widecov.core.method import Method, Price, blamed_on_method
from widecov.core.samples.sample import Sample
from widecov.core.splits import FoldPlan, Split
from widecov.core.treatments.pipeline import Recipe

_MOST_ROWS = 1000  # about the most held-out rows that stand for new samples
_QUICK_OPERATIONS = 1e10  # of one fit, below which more folds are used
PROBES = 32  # of a scale reference


@dataclass(frozen=True, eq=False)
class ScaleReference:
    """The overall scale of one fit, to which the distances under other fits can be brought.

    A method that trusts the least eigenvalue or pivot takes its whole scale from that one number.
    It jumps when a row is left out, and most where there are as many rows as variables. The scale
    is measured by the distances of some probes, which are fixed rows of random signs.
    """

    deviations: Array  # p: the variables' standard deviations, which scale the probes
    level: float  # the log of the probes' total distance under the reference fit
    # Whether the sample's rank is full. If not, the probes do not respect variables that are
    # combinations of others, as held-out rows do, and so cannot set the scale of their distances.
    suits_distances: bool

    @classmethod
    def of(cls, form: Form, sample: Sample) -> Self:
        """Measure the overall scale of `form`, the covariance that was fitted to `sample`."""
        is_full = sample.rank >= min(sample.m, int(np.count_nonzero(sample.variances)))
        deviations = np.sqrt(sample.variances) * sample.units
        return cls(deviations, _probe_level(form, deviations), is_full)

    def shift_from(self, form: Form, variables: Indices) -> float:
        """Return the shift that brings log squared distances under `form` to the reference's scale.

        `form` is another fit, which covers only these `variables`.
        """
        share = len(variables) / len(self.deviations)
        return float(self.level + np.log(share) - _probe_level(form, self.deviations[variables]))


def _probe_level(form: Form, deviations: Array) -> float:
    """Return the log of the total squared Mahalanobis distance of fixed probes under `form`."""
    return float(np.log(form.mahalanobis(probes_of(deviations)).sum()))


def probes_of(deviations: Array) -> Array:
    """Return fixed rows of random signs, times the variables' standard `deviations` (p)."""
    signs = np.random.default_rng(0).choice((-1.0, 1.0), (PROBES, len(deviations)))
    return np.asarray(signs * deviations)


def scored_rows(n: int) -> int:
    """Return the most of n rows that stand for new samples. Each fold rounds its share up."""
    return min(n, _MOST_ROWS + 10)


def fold_counts(price: Price) -> tuple[int, int]:
    """Return the numbers of folds for two rounds of refits, which are fewer if those are costly.

    The first round gives the held-out rows. The second, with fewer folds, is only for p-values, and
    shows how the distances depend on the number of training rows.
    """
    is_quick = price.refit_operations < _QUICK_OPERATIONS and not price.needs_fewer_folds
    return (10, 5) if is_quick else (5, 3)


@dataclass(frozen=True)
class Scores:
    """The distances of k held-out rows, each under a fit that was made without it."""

    numbers: Indices  # k: the rows' places among all the rows
    distances: Array  # k: squared Mahalanobis distances, per observed cell
    weights: Array  # k: how much each row stands for new samples, which may be 0


@dataclass(frozen=True)
class Refit:
    """A fit without one fold, and that fold's k rows."""

    form: Form  # over the `variables`
    variables: Indices  # the places of those that the other folds show
    rows: Array  # the deviations from that fit's mean, less its error, with their gaps
    filled: Array  # the same, with each gap at its expected value
    surprises: Array | None  # if asked for: a draw of how far each gap lies from that value
    scores: Scores
    others: Scores  # of rows that long data skip, which are only scored for their own p-values
    shift: float  # what to add to log-distances, to reach the whole fit's scale
    shortfall: float  # how much larger 1 / n is for this fit than for the whole, as a share


def refits(
    method: Method,
    plan: FoldPlan,
    recipe: Recipe,
    scale_reference: ScaleReference | None = None,
    also_scored: NDArray[np.bool_] | None = None,
    *,
    draws_gaps: bool = False,
) -> Iterator[Refit]:
    """Fit the method to each split of the plan, and yield that fit with its held-out rows.

    Of long data only some evenly spaced rows are taken. The others get a distance if `also_scored`
    (n) marks them and they have no gap. With `draws_gaps`, a refit has its `surprises`.
    """
    for split in plan.splits():
        train = split.train.sample(recipe)
        form, rows = method.estimate(train).form, split.deviations(train)
        if train.effects is None and recipe.center:
            rows /= np.sqrt(1 + train.parts / train.effective_samples)
        seen = np.count_nonzero(~np.isnan(rows), axis=1)
        weights = split.weights * _thinning(split, plan) * seen / form.size
        taken, others = weights > 0, (weights == 0) & (seen == form.size)
        others &= False if also_scored is None else also_scored[split.numbers]
        with blamed_on_method(method):
            filled = own = rows[taken]
            surprises, has_gaps = None, seen[taken].min(initial=form.size) < form.size
            if has_gaps and draws_gaps:
                filled, surprises = filled_and_surprises(form, own, int(split.numbers[0]) + 2)
            elif has_gaps:
                filled = marginals.fill_with_expected(form, own)[0]
            distances = form.mahalanobis(filled) / seen[taken] if len(own) else np.empty(0)
            more = form.mahalanobis(rows[others]) / form.size if others.any() else np.empty(0)
            if not (np.isfinite(distances).all() and np.isfinite(more).all()):
                raise FloatingPointError("a held-out distance is not finite")
            shift = scale_reference.shift_from(form, split.variables) if scale_reference else 0.0
        if len(own):
            yield Refit(
                form,
                split.variables,
                own,
                filled,
                surprises,
                Scores(split.numbers[taken], distances, weights[taken]),
                Scores(split.numbers[others], more, weights[others]),
                shift,
                len(plan.whole.data.values) / len(split.train.data.values) - 1,
            )
        del split, train, form, rows, own, filled, surprises


def _thinning(split: Split, plan: FoldPlan) -> Array:
    """Return a factor for each held-out row's weight, which is 0 for those that long data skip.

    With weights each fold gives about as many rows, since a short one has as much of the weight.
    """
    count, total = len(split.numbers), len(plan.dependence.distinct)
    step = usual = evenly_spaced(total, _MOST_ROWS).step
    if usual > 1 and plan.whole.data.weights is not None:
        step = evenly_spaced(count * len(plan.partitions), _MOST_ROWS).step
    return np.where(np.arange(count) % step, 0, step / usual)


def mean_errors(origin: Array, error: Array, regressors: Array | None, count: int) -> Array:
    """Return the variance of the fitted mean at each of `count` points, relative to a sample's.

    `origin` and `error` are those of `Design.error_of_fit`, and `regressors` the points' own.
    """
    terms = np.ones((count, len(error)))
    if regressors is not None:
        terms[:, 1:] = regressors - origin
    return np.asarray(np.sum(terms @ error * terms, axis=1))
