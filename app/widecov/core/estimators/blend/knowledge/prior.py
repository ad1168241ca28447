"""The target that a `prior` gives, and the floors that it sets under variables that seldom move."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from widecov.core.estimators.blend.knowledge.screening import SEED, some_are_too_even
from widecov.core.estimators.blend.knowledge.target import (
    MOST_RELATIVES,
    Correlations,
    FixedCorrelations,
    Target,
    entries_of,
)
from widecov.core.linalg import Array, Indices, add_to_diagonal, blocks
from widecov.core.samples.knowledge import Prior
from widecov.core.samples.sample import Sample

_NUGGET = 1e-3  # so that a singular prior rules nothing out
_MOST_BELOW = 2.3  # in log variance, which is a factor of 10
_UNLIKE = 1.5  # a variance of log variances
_AGREEING, _BEYOND_CHANCE = 0.5, 3.0  # a correlation of log variances, and its standard errors


class PriorTarget(Target):
    """The prior's own correlations, and its variances unless they are in other units."""

    def __init__(self, prior: Prior, sample: Sample, *, is_dense: bool) -> None:
        super().__init__(_strongest_predecessors(prior.correlations), sample)
        matrix = add_to_diagonal(sample.field.split_matrix(prior.correlations) * 1.0, _NUGGET)
        matrix /= 1 + _NUGGET
        self._correlations = FixedCorrelations(
            entries_of(matrix), self.parents, matrix if is_dense else None
        )
        self._matrix, self._prior = matrix, prior

        self._sent = _sent_logs(prior, sample)
        self._believed = None if prior.is_correlation else _believed_logs(self._sent, sample)
        self.variances_agree = self._believed is not None and _rise_together(self._sent, sample)

    def correlations(self, sample: Sample, units: Array) -> Correlations:
        """Return the prior's correlations, whatever the sample."""
        return self._correlations

    def log_variances(self, units: Array) -> Array:
        """Return the prior's log variances (p), unless it is a correlation or in other units."""
        return super().log_variances(units) if self._believed is None else self._believed

    def most_alike(self, chosen: Indices, count: int) -> tuple[Indices, NDArray[Any]]:
        """Return the variables most correlated with each `chosen` one, and those correlations."""
        rows = self._prior.correlations[chosen]
        rows[np.arange(len(chosen)), chosen] = 0
        shuffled = np.random.default_rng(SEED).permutation(rows.shape[1])  # which decides ties
        strongest = shuffled[_strongest_first(np.abs(rows[:, shuffled]))[:, :count]]
        return strongest, np.take_along_axis(rows, strongest, axis=1)

    @property
    def has_one_correlation(self) -> bool:
        """Whether all pairs have one correlation, other than 0, which no shuffle can change."""
        pairs = self._prior.correlations[np.triu_indices(len(self._prior.variances), 1)]
        return bool(pairs.any() and np.allclose(pairs, pairs[0], rtol=1e-6, atol=0))

    def has_seen(self, sample: Sample) -> bool:
        """Tell whether the prior was plainly computed from rows that include the sample's."""
        rows = sample.deviations(np.arange(0, sample.n, sample.parts))
        if self._prior.is_correlation:
            rows /= np.sqrt(sample.positive_variances)
        else:
            rows *= sample.units * np.exp((self._sent.mean() - self._sent) / 2)
        lower = np.linalg.cholesky(self._matrix)
        white = solve_triangular(
            lower, rows.T / np.abs(rows).max(), lower=True, check_finite=False
        ).T
        return some_are_too_even(sample.field.join(white))

    def floors(self, sample: Sample) -> Array | None:
        """Return the sample's floors, raised for variables that have seldom moved or never.

        Once in n + 2 rows, such a variable may move as the prior says. Only a prior whose
        variances agree with the samples' is believed in that.
        """
        floors, quiet = 0 if sample.floors is None else sample.floors, _seldom_move(sample)
        if self._believed is None or not (quiet.any() and self.variances_agree):
            return sample.floors
        expected = np.exp(self._believed)
        return np.asarray(np.maximum(floors, quiet * expected / (sample.effective_samples + 2)))


def _sent_logs(prior: Prior, sample: Sample) -> Array:
    """Return the prior's log variances (p), with the samples' own in place of any zero.

    A zero says that the prior knows nothing of the variable, as of a new listing.
    """
    variances = prior.variances.repeat(sample.parts)
    known, seen = variances > 0, _log_variances(sample)
    logs = np.log(variances[known])
    filled = seen + np.median(logs - seen[known])
    filled[known] = logs
    return np.asarray(filled)


def _believed_logs(logs: Array, sample: Sample) -> Array | None:
    """Return a prior's log variances (p) at the samples' scale, or None if they are in other units.

    The units are taken to differ if one constant predicts the samples' variances much better. Each
    value is raised to a tenth of its variable's sample variance at least. That of a variable that
    seldom moves is raised to the 5% quantile of them all, since no fold would show it too low.
    """
    varies = sample.variances > 0
    seen = _log_variances(sample)[varies]
    if np.var(seen - logs[varies]) > np.var(seen) + _UNLIKE:
        return None
    logs = logs + np.median(seen - logs[varies])
    logs[varies] = np.maximum(logs[varies], seen - _MOST_BELOW)
    return np.where(_seldom_move(sample), np.maximum(logs, np.quantile(logs, 0.05)), logs)


def _seldom_move(sample: Sample) -> NDArray[np.bool_]:
    """Mark the columns (p) that are constant, or hold one value in many of the rows."""
    return np.asarray((sample.variances == 0) | (sample.floors is not None and sample.floors > 0))


def _rise_together(logs: Array, sample: Sample) -> bool:
    """Tell whether a prior's log variances (p) clearly correlate with the samples'."""
    varies = sample.variances > 0
    seen, logs = _log_variances(sample)[varies], logs[varies]
    seen = np.clip(seen, *np.quantile(seen, [0.05, 0.95]))  # or one that hardly moved would rule
    correlation = np.mean((seen - seen.mean()) * logs) / (seen.std() * logs.std() + 1e-9)
    return bool(correlation > max(_AGREEING, _BEYOND_CHANCE / np.sqrt(len(seen) / sample.parts)))


def _log_variances(sample: Sample) -> Array:
    """Return the samples' log variances (p) in the caller's units; a constant gets the least."""
    return np.asarray(np.log(sample.positive_variances) + 2 * np.log(sample.units))


def _strongest_predecessors(correlations: NDArray[Any]) -> Indices:
    """Return each variable's most correlated earlier ones, strongest first, or −1 for none."""
    p, found = len(correlations), []
    for some in blocks(p, 256):
        own = np.arange(p)[some, None]
        strengths = np.where(np.arange(p) < own, np.abs(correlations[some]), -1)
        strongest = _strongest_first(strengths)[:, :MOST_RELATIVES]
        found.append(np.where(strongest < own, strongest, -1))
    return np.concatenate(found)


def _strongest_first(strengths: Array) -> Indices:
    """Rank each row in single precision, so that the prior's scale cannot reorder equal values."""
    return np.argsort(-strengths.astype(np.float32), kind="stable")
