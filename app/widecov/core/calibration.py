"""P-values for the distances of new points, from the distances of held-out training rows.

`calibrate` scores each training row under a fit that was made without it. The `Calibration` that
it returns then ranks a new point among those rows. See "`p_value`" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from widecov.core import marginals
from widecov.core.estimators.cholesky import Cholesky
from widecov.core.forms import Form
from widecov.core.linalg import (
    Array,
    Indices,
    add_rounding_margin,
    evenly_spaced,
    invert_upper,
    row_squares,
)
from widecov.core.method import Method, blamed_on_method
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FEWEST_SAMPLES
from widecov.core.samples.sample import Sample
from widecov.core.splits import FoldPlan
from widecov.core.treatments import dependent_rows
from widecov.core.treatments.pipeline import Recipe, design_of
from widecov.core.treatments.regression import Design
from widecov.core.treatments.sketch import Sketch, spread_columns
from widecov.errors import UnusableError

FEW_CELLS = (1, 3, 10, 36, 128)  # a row is also scored on so many cells, for points with gaps
MOST_ROWS = 1000  # about the most held-out rows that are scored
_QUICK_OPERATIONS = 1e10  # of one fit, below which more folds are used
_LARGEST_SHIFT = 0.5  # of the log-distances, when they are extrapolated to all the rows
_TAIL_DEGREES = 6  # of the Student-t tail beyond the largest held-out distance
_SMALLEST = 1e-300
_DRAWS, _PROBES = 8, 4  # a scale reference's probes come a few at a time, to save memory

# Correlation along the rows, as in a series.
_COLUMNS, _ROWS = 256, 2000  # the most from which that correlation is measured
_NOTABLE_CORRELATION = 0.1  # takes a hundredth off a held-out row's distance
_STRONG_CORRELATION = 0.2
_MOST_APART = 0.125  # of the rows, on each side of a fold


@dataclass(frozen=True, eq=False)
class Calibration:
    """The Mahalanobis distances of held-out training rows, which give new points p-values."""

    counts: Indices  # ascending numbers of observed cells, of which the last is p
    logs: Array  # counts × rows: a held-out row's log squared distance per cell, at each count
    weights: Array  # one for each held-out row
    # The mean is estimated too. With u = (1, regressors − origin), it adds u · error · uᵀ.
    origin: Array
    error: Array
    warning: str | None = None  # why the p-values may be too small

    def p_values(self, distances: Array, observed: Indices, regressors: Array | None) -> Array:
        """Return the p-value of each point (k), from its squared distance on its observed cells.

        `observed` (k) counts those cells, and `regressors` are the points' own, if the fit had any.
        """
        terms = np.ones((len(distances), len(self.error)))
        if regressors is not None:
            terms[:, 1:] = regressors - self.origin
        widened = np.maximum(observed, 1) * (1 + np.sum(terms @ self.error * terms, axis=1))
        logs = _safe_log(distances / widened)
        # Between two counts, since a Gaussian row's z-score grows with the root of the count.
        place = np.interp(np.sqrt(observed), np.sqrt(self.counts), np.arange(len(self.counts)))
        below, above = place.astype(np.intp), np.ceil(place).astype(np.intp)
        chances, points = np.empty((len(self.logs), len(logs))), np.arange(len(logs))
        for needed in np.union1d(below, above):
            chances[needed] = self._tail_shares(self.logs[needed], logs)
        lower, upper = chances[below, points], chances[above, points]
        scores = ndtri(np.minimum([lower, upper], 1 - 0.5 / len(self.weights)))
        between = ndtr(scores[0] + (place - below) * (scores[1] - scores[0]))
        return np.where(observed == 0, 1.0, np.where(lower == upper, lower, between))

    def _tail_shares(self, reference: Array, logs: Array) -> Array:
        """Return the p-value of each log-distance in `logs`, among the held-out ones, `reference`.

        It is the share of the held-out rows' weight that is at least as far out, with the point
        itself counted as one more row.
        """
        order, own = np.argsort(reference), self.weights @ self.weights / self.weights.sum()
        beyond = np.append(np.cumsum(self.weights[order][::-1])[::-1], 0)
        chances = (own + beyond[np.searchsorted(reference[order], logs)]) / (own + beyond[0])
        # Past the largest, a Student-t tail. A row that lies on the mean must not set its scale.
        usual = np.maximum(reference, np.median(reference) - 10)
        centre = np.average(usual, weights=self.weights)
        variance = np.average((usual - centre) ** 2, weights=self.weights)
        scale = max(np.sqrt(variance * (_TAIL_DEGREES - 2) / _TAIL_DEGREES), 1e-9)
        ends = np.maximum(logs, last := reference.max()), last
        tail, start = (stdtr(_TAIL_DEGREES, (centre - end) / scale) for end in ends)
        return np.asarray(np.clip(chances * (tail / start), _SMALLEST, 1))


@dataclass(frozen=True, eq=False)
class ScaleReference:
    """The overall scale of one fit, to which the distances under other fits can be brought.

    A method that trusts the least eigenvalue or pivot takes its whole scale from that one number.
    It jumps when a row is left out, and most where there are as many rows as variables. The scale
    is measured by the distances of some probes, which are fixed rows of random signs.
    """

    deviations: Array  # p: the variables' standard deviations, which scale the probes
    level: float  # the log of the probes' total distance under the reference fit

    @classmethod
    def of(cls, form: Form, sample: Sample) -> Self | None:
        """Measure the overall scale of `form`, the covariance that was fitted to `sample`.

        Returns None unless the sample's rank is full, since the random probes would not respect
        variables that are combinations of others.
        """
        if sample.rank < min(sample.m, int(np.count_nonzero(sample.variances))):
            return None
        deviations = np.sqrt(sample.variances) * sample.units
        return cls(deviations, _probe_level(form, deviations))

    def shift_from(self, form: Form) -> float:
        """Return what to add to log-distances under the covariance `form` to reach this scale."""
        return self.level - _probe_level(form, self.deviations)


def calibrate(
    method: Method, data: Dataset, recipe: Recipe, scale_reference: ScaleReference | None
) -> Calibration:
    """Return the calibration of a method's p-values, by refitting it with rows held out.

    `method` must have nothing left to choose, so that each fold's fit is of the same kind as the
    whole one.
    """
    n, p = data.fitted_shape
    fine, coarse = fold_counts(method.price(n, p).refit_operations)
    # Dependent rows are looked for whatever the method, or a row's duplicate would vouch for it.
    plan = FoldPlan.of(data, replace(recipe, uses_folds=True))
    if (rows := len(plan.dependence.distinct)) < FEWEST_SAMPLES:
        raise _too_few_samples_error(rows)
    own = replace(recipe, ddof=None)
    counts = np.array([*(count for count in FEW_CELLS if count < p), p])
    whole, distinct = plan.whole.data, plan.dependence.distinct
    values = whole.values[distinct] if plan.dependence.has_duplicates else whole.values
    apart, correlation = _rows_apart(values, plan.design.only(distinct))
    held = _score_held_out(method, plan.refolded(fine, apart), own, counts, scale_reference)
    if len(held.numbers) < FEWEST_SAMPLES:
        raise _too_few_samples_error(len(held.numbers))
    logs = held.logs
    if rows >= fine and not scale_reference:
        shift = _extrapolated_shift(
            held, _score_held_out(method, plan.refolded(coarse, apart), own, counts[-1:])
        )
        logs = logs + shift * (counts / p)[:, None]
    weights = dependent_rows.merged_weights(whole, plan.dependence)
    design = design_of(whole, recipe.center).only(distinct)
    warning = _warning(method, data, apart, correlation)
    return Calibration(counts, logs, held.weights, *design.error_of_fit(weights), warning)


def fold_counts(operations: float) -> tuple[int, int]:
    """Return the numbers of folds for two rounds of refits, given the `operations` of one fit.

    The first round gives the held-out distances. The second, with fewer folds, shows how the
    distances depend on the number of training rows.
    """
    return (10, 5) if operations < _QUICK_OPERATIONS else (5, 3)


def _rows_apart(values: Array, design: Design) -> tuple[int, float]:
    """Return how many rows beside a fold to keep out of training, for their serial correlation.

    The second result is the correlation that is left beyond those rows if it is strong, or else 0.
    """
    some = np.arange(len(values))[-_ROWS:]
    rows = Sketch.of(values[-_ROWS:, spread_columns(values, _COLUMNS)], design.only(some)).rows
    rows /= np.sqrt(row_squares(rows) + 1e-300)[:, None]
    most = int(_MOST_APART * len(rows))
    cosines = np.einsum("ij,ij->i", rows[1:], rows[:-1])
    first = float(cosines.mean())
    first = min(first + design.center * (1 + 3 * first) / len(rows), 1)  # centring takes this away
    if first < max(_NOTABLE_CORRELATION, 2 * cosines.std() / np.sqrt(len(cosines))):
        return 0, 0.0
    correlation = first
    # A short series understates its later correlations, so none counts as below an AR(1)'s.
    for lag in range(2, most + 2):
        measured = float(np.einsum("ij,ij->", rows[lag:], rows[:-lag])) / (len(rows) - lag)
        if (correlation := max(measured, first**lag)) < _NOTABLE_CORRELATION / 2:
            return lag - 1, 0.0
    return most, correlation if correlation > _STRONG_CORRELATION else 0.0


@dataclass(frozen=True)
class _HeldOut:
    """The log Mahalanobis distances of the rows that one cross-validation held out."""

    numbers: Indices  # the rows' places among all the rows
    weights: Array
    logs: Array  # counts × rows
    shortfall: float  # how much larger 1 / n is for their fits than for the whole, as a share


def _score_held_out(
    method: Method,
    plan: FoldPlan,
    recipe: Recipe,
    counts: Indices,
    scale_reference: ScaleReference | None = None,
) -> _HeldOut:
    """Fit the method to each split of the plan, and return its held-out rows' log-distances.

    Each row is measured several times: on as many of its cells as each entry of `counts` says.
    """
    numbers, weights, logs, shortfalls = [np.empty(0, np.intp)], [np.empty(0)], [], []
    random, total = np.random.default_rng(0), len(plan.dependence.distinct)
    for split in plan.splits():
        train = split.train.sample(recipe)
        form, some = method.estimate(train).form, evenly_spaced(total, MOST_ROWS)
        rows = split.deviations(train)[some]
        if train.effects is None and recipe.center:
            rows /= np.sqrt(1 + train.parts / train.effective_samples)
        seen = np.count_nonzero(~np.isnan(rows), axis=1)
        rows = rows[seen > 0]
        order = random.permutation(form.size // train.parts if len(counts) > 1 else 0)
        order = train.field.columns_of(order)
        with blamed_on_method(method):
            whole = marginals.fill_with_expected(form, rows)[0] if seen.min() < form.size else rows
            squares = [
                *_distances_on_few_cells(form, rows, counts[:-1], order),
                form.mahalanobis(whole),
            ]
            squares[-1] /= seen[seen > 0]
            if not np.isfinite(squares).all():
                raise FloatingPointError("a held-out distance is not finite")
            shift = scale_reference.shift_from(form) if scale_reference else 0
        logs.append(_safe_log(np.array(squares)) + shift * (counts / counts[-1])[:, None])
        numbers.append(split.numbers[some][seen > 0])
        weights.append((split.weights[some] * seen / form.size)[seen > 0])
        shortfalls.append(len(plan.whole.data.values) / len(split.train.data.values) - 1)
        del split, train, form
    found = np.hstack([np.empty((len(counts), 0)), *logs])
    return _HeldOut(
        np.hstack(numbers), np.hstack(weights), found, float(np.mean(shortfalls or [0]))
    )


def _distances_on_few_cells(form: Form, rows: Array, counts: Indices, order: Indices) -> Array:
    """Return the squared Mahalanobis distance per cell of `rows` (k × p), on a few variables.

    The result has a row for each of the `counts`, which uses that many of the first variables in
    `order`, skipping gaps.
    """
    squares = np.ones((len(counts), len(rows)))
    if not len(counts):
        return squares
    chosen = order[: counts[-1]]
    covariance = add_rounding_margin(form.covariance_among(chosen))
    for observed, alike in marginals.gap_patterns(rows[:, chosen]):
        if observed.any():
            upper = np.linalg.cholesky(covariance[np.ix_(observed, observed)], upper=True)
            white = rows[np.ix_(alike, chosen[observed])] @ invert_upper(upper)
            cells = np.minimum(counts, len(upper))
            squares[:, alike] = (np.cumsum(white**2, axis=1)[:, cells - 1] / cells).T
    return squares


def _extrapolated_shift(fine: _HeldOut, coarse: _HeldOut) -> float:
    """Return what to add to held-out log-distances, to match a fit to all n rows.

    It is extrapolated, linearly in 1 / n, from cross-validations with many folds (`fine`) and with
    few (`coarse`). With thousands of variables the distances vary so little that even this small
    bias matters.
    """
    _, own, other = np.intersect1d(fine.numbers, coarse.numbers, return_indices=True)
    if not len(own) or coarse.shortfall < 1.5 * fine.shortfall:
        return 0.0
    change = np.average(fine.logs[-1, own] - coarse.logs[-1, other], weights=fine.weights[own])
    shift = change * fine.shortfall / (coarse.shortfall - fine.shortfall)
    return float(np.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT))


def _warning(method: Method, data: Dataset, apart: int, correlation: float) -> str | None:
    """Return why the p-values may be too small, or None if there is no such reason."""
    if correlation:
        return (
            f"Rows that are {apart + 1} apart still have a correlation of {correlation:.2f}, as in "
            "a slow series or rows sorted by group, so no held-out row is quite new. Use a longer "
            "series, `transform`, or `covariates` for the groups."
        )
    if isinstance(method, Cholesky) and (data.has_gaps or data.covariates is not None):
        return (
            "With gaps or covariates in `data`, the distances of `cholesky` differ too much from "
            "fit to fit. Use method=blend."
        )
    return None


def _probe_level(form: Form, deviations: Array) -> float:
    """Return the log of the total squared Mahalanobis distance of fixed probes under `form`.

    A probe is a row of random signs, times the variables' standard `deviations` (p).
    """
    random, shape = np.random.default_rng(0), (_PROBES, len(deviations))
    draws = (random.choice((-1.0, 1.0), shape) * deviations for _ in range(_DRAWS))
    return float(np.log(sum(form.mahalanobis(rows).sum() for rows in draws)))


def _safe_log(squares: Array) -> Array:
    """Return the logs of squared distances, with a zero raised to a tiny positive number."""
    return np.asarray(np.log(np.maximum(squares, _SMALLEST)))


def _too_few_samples_error(count: int) -> UnusableError:
    """Return the error for data with only `count` usable samples, too few for p-values."""
    return UnusableError(
        "too_few_samples",
        f"`p_value` holds samples out, and needs {FEWEST_SAMPLES} distinct ones that the others "
        f"can predict; there are {count}. Send more, or ask for `mahalanobis`.",
    )
