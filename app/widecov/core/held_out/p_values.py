"""P-values for the distances of new points, from the distances of held-out training rows.

A `DistanceTally` gathers those from the folds, and the `Calibration` that is made of them ranks a
new point among them. See "Held-out rows" in docs/methods.md.

A p-value is (1 + the number of held-out distances that are at least as large) / (n + 1). With
weights, each distance counts by its row's weight, and the point by Σw² / Σw. Beyond the largest
distance, a Student-t tail with 6 degrees continues it, fitted to the distances' logarithms. Three
corrections make held-out rows and points alike:

- Each distance is divided by one plus the error of the fitted mean, which with `covariates` depends
  on the row's own.
- A fit to fewer rows gives other distances. So the rows are held out again in about half as many
  folds, and the mean log-distance is extrapolated to all n rows, linearly in 1 / n. Under
  `cholesky`, `spectral`, `qis` and `nonlinear_shrinkage`, the scale jumps from fit to fit. There
  each fold's distances are instead brought to the whole fit's scale by a `ScaleReference`, if the
  data have full rank.
- For points with gaps, each held-out row is also scored on 1, 3, 10, 36 and 128 cells drawn at
  random. The p-value is interpolated between those counts and p.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from widecov.core import marginals
from widecov.core.forms import Form
from widecov.core.held_out.folds import Refit, mean_errors
from widecov.core.linalg import Array, Indices, add_rounding_margin, blocks, invert_upper
from widecov.core.number_fields import NumberField
from widecov.runtime.guard import checkpoint

FEW_CELLS = (1, 3, 10, 36, 128)  # a row is also scored on so many cells, for points with gaps
_LARGEST_SHIFT = 0.5  # of the log-distances, when they are extrapolated to all the rows
_TAIL_DEGREES = 6  # of the Student-t tail beyond the largest held-out distance
_SMALLEST = 1e-300
_POINTS_AT_ONCE = 2**14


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
        errors = mean_errors(self.origin, self.error, regressors, len(distances))
        logs = safe_log(distances / (np.maximum(observed, 1) * (1 + errors)))
        parts = blocks(len(logs), _POINTS_AT_ONCE)
        return np.concatenate([logs[:0], *(self._ranked(logs[k], observed[k]) for k in parts)])

    def left_out_p_values(self, logs: Array, observed: Indices, places: Indices) -> Array:
        """Return the p-values of k training rows, each ranked among the others.

        `logs` are their held-out log-distances per cell, on so many `observed` cells. `places` are
        theirs among the rows here, or −1 for those that are not here.
        """
        chances = np.empty(len(logs))
        for place in np.unique(places):
            checkpoint()
            kept, own = np.arange(len(self.weights)) != place, places == place
            others = replace(self, logs=self.logs[:, kept], weights=self.weights[kept])
            chances[own] = others._ranked(logs[own], observed[own])
        return chances

    def _ranked(self, logs: Array, observed: Indices) -> Array:
        """Return the p-values of k log-distances per cell, each on so many `observed` cells."""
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
        past = ~(logs <= (last := reference.max()))
        tail, start = (stdtr(_TAIL_DEGREES, (centre - end) / scale) for end in (logs[past], last))
        chances[past] *= tail / start
        return np.asarray(np.clip(chances, _SMALLEST, 1))


def cell_counts(p: int) -> Indices:
    """Return the numbers of cells on which a held-out row of p variables is scored."""
    return np.array([*(count for count in FEW_CELLS if count < p), p])


class DistanceTally:
    """The log squared distances per cell of the rows that one cross-validation holds out.

    Each row is measured several times: on as many of its cells as each entry of `counts` says.
    """

    def __init__(self, counts: Indices, field: NumberField, *, rescales: bool = False) -> None:
        """With `rescales`, each fold's distances are brought to the whole fit's scale."""
        self.rescales = rescales
        self.counts, self._field, self._random = counts, field, np.random.default_rng(0)
        self.numbers, self.weights = np.empty(0, np.intp), np.empty(0)
        self.logs = np.empty((len(counts), 0))
        # Of the rows that are only scored for their own p-values, on all their cells.
        self.other_numbers, self.other_logs = np.empty(0, np.intp), np.empty(0)
        self._shortfalls: list[float] = []

    def add(self, refit: Refit) -> None:
        """Add the distances of one fold's rows."""
        counts, form, scores = self.counts, refit.form, refit.scores
        order = self._random.permutation(form.size // self._field.parts if len(counts) > 1 else 0)
        few = _distances_on_few_cells(form, refit.rows, counts[:-1], self._field.columns_of(order))
        if not np.isfinite(few).all():
            raise FloatingPointError("a held-out distance is not finite")
        logs, shift = safe_log(np.vstack([few, scores.distances])), refit.shift * self.rescales
        self.logs = np.hstack([self.logs, logs + shift * (counts / counts[-1])[:, None]])
        self.numbers = np.append(self.numbers, scores.numbers)
        self.weights = np.append(self.weights, scores.weights)
        self.other_numbers = np.append(self.other_numbers, refit.others.numbers)
        self.other_logs = np.append(self.other_logs, safe_log(refit.others.distances) + shift)
        self._shortfalls.append(refit.shortfall)

    def extrapolate(self, coarse: "DistanceTally") -> None:
        """Shift the log-distances to what a fit to all n rows would give.

        The shift is extrapolated, linearly in 1 / n, from these folds and the fewer of `coarse`.
        With thousands of variables the distances vary so little that even this small bias matters.
        """
        _, own, other = np.intersect1d(self.numbers, coarse.numbers, return_indices=True)
        if not len(own):
            return
        less, more = np.mean(self._shortfalls), np.mean(coarse._shortfalls)
        if more < 1.5 * less:
            return
        change = np.average(self.logs[-1, own] - coarse.logs[-1, other], weights=self.weights[own])
        shift = np.clip(change * less / (more - less), -_LARGEST_SHIFT, _LARGEST_SHIFT)
        self.logs += shift * (self.counts / self.counts[-1])[:, None]
        self.other_logs += shift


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
    for observed, alike in marginals.GapPatterns(rows[:, chosen]).each():
        if observed.any():
            upper = np.linalg.cholesky(covariance[np.ix_(observed, observed)], upper=True)
            white = rows[np.ix_(alike, chosen[observed])] @ invert_upper(upper)
            cells = np.minimum(counts, len(upper))
            squares[:, alike] = (np.cumsum(white**2, axis=1)[:, cells - 1] / cells).T
    return squares


def safe_log(squares: Array) -> Array:
    """Return the logs of squared distances, with a zero raised to a tiny positive number."""
    return np.asarray(np.log(np.maximum(squares, _SMALLEST)))
