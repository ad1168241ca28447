"""The distances that usual new rows have, and the p-values that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from widecov.core.linalg import Array, Indices

_TAIL_DEGREES = 6
_SMALLEST = 1e-300


@dataclass(frozen=True, eq=False)
class Calibration:
    counts: Indices  # ascending numbers of observed cells, of which the last is p
    logs: Array  # counts × rows: the log of a held-out row's squared distance per cell, on so many
    weights: Array  # rows
    # The mean is estimated too. With u = (1, regressors − origin), it adds u · error · uᵀ.
    origin: Array
    error: Array
    doubt: str | None = None  # why the p-values may be too small

    def p_values(self, distances: Array, observed: Indices, regressors: Array | None) -> Array:
        """Of squared `distances`, each on that many `observed` cells."""
        terms = np.ones((len(distances), len(self.error)))
        if regressors is not None:
            terms[:, 1:] = regressors - self.origin
        widened = np.maximum(observed, 1) * (1 + np.sum(terms @ self.error * terms, axis=1))
        logs = per_cell_logs(distances / widened)
        # Between two counts, since a Gaussian row's z-score grows with the root of the count.
        place = np.interp(np.sqrt(observed), np.sqrt(self.counts), np.arange(len(self.counts)))
        below, above = place.astype(np.intp), np.ceil(place).astype(np.intp)
        chances, points = np.empty((len(self.logs), len(logs))), np.arange(len(logs))
        for needed in np.union1d(below, above):
            chances[needed] = self._chances(self.logs[needed], logs)
        lower, upper = chances[below, points], chances[above, points]
        scores = ndtri(np.minimum([lower, upper], 1 - 0.5 / len(self.weights)))
        between = ndtr(scores[0] + (place - below) * (scores[1] - scores[0]))
        return np.where(observed == 0, 1.0, np.where(lower == upper, lower, between))

    def _chances(self, reference: Array, logs: Array) -> Array:
        """The share of the weight that is at least as far out, with the point's own counted in."""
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


def per_cell_logs(squares: Array) -> Array:
    return np.asarray(np.log(np.maximum(squares, _SMALLEST)))
