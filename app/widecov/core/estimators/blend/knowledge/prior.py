"""The target that a `prior` gives, and the floors that it sets under variables that seldom move."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.estimators.blend.knowledge.target import (
    MOST_RELATIVES,
    Correlations,
    FixedCorrelations,
    Target,
)
from widecov.core.linalg import Array, Indices, add_to_diagonal, blocks
from widecov.core.samples.knowledge import Prior
from widecov.core.samples.sample import Sample

_NUGGET = 1e-3  # so that a singular prior rules nothing out
_LEAST_VARIANCE = 1e-6  # of the median, for a variable that never moved in the prior
_AGREEING, _BEYOND_CHANCE = 0.5, 3.0  # a correlation of log variances, and its standard errors


class PriorTarget(Target):
    """The prior's own correlations and variances."""

    def __init__(self, prior: Prior, sample: Sample, *, is_dense: bool) -> None:
        super().__init__(_strongest_predecessors(prior.correlations), sample.field)
        self._likeness = np.take_along_axis(prior.correlations, self.relatives, axis=1)
        matrix = add_to_diagonal(sample.field.split_matrix(prior.correlations) * 1.0, _NUGGET)
        matrix /= 1 + _NUGGET
        self._correlations = FixedCorrelations.of_matrix(matrix, self.parents, is_exact=is_dense)
        least = _LEAST_VARIANCE * np.median(prior.variances[prior.variances > 0])
        logs = np.log(np.where(prior.variances > 0, prior.variances, least)).repeat(sample.parts)
        self._logs = None if prior.is_correlation and sample.scale is not None else logs

    def correlations(self, sample: Sample, units: Array) -> Correlations:
        """Return the prior's correlations, whatever the sample."""
        return self._correlations

    def log_variances(self, units: Array) -> Array:
        """Return the prior's log variances; the samples' own if both have been standardised."""
        return 2 * np.log(units) if self._logs is None else self._logs

    def likeness(self) -> NDArray[Any]:
        """Return the prior's correlation of each variable with each of its relatives."""
        return self._likeness

    def variances_agree(self, sample: Sample) -> bool:
        """Tell whether the prior's log variances clearly rise and fall with the samples'."""
        varies = sample.variances > 0
        if self._logs is None or varies.sum() < 2:
            return False
        ours, theirs = (
            np.log(sample.variances[varies] * sample.units[varies] ** 2),
            self._logs[varies],
        )
        ours, theirs = ours - ours.mean(), theirs - theirs.mean()
        bound = max(_AGREEING, _BEYOND_CHANCE / np.sqrt(len(ours) / sample.parts))
        return bool(ours @ theirs > bound * np.sqrt(ours @ ours * (theirs @ theirs + 1e-9)))

    def floors(self, sample: Sample) -> Array | None:
        """Return the sample's floors, raised for variables that have seldom moved or never.

        Once in n + 2 rows, such a variable may move as the prior says. Only a prior whose
        variances agree with the samples' is believed in that.
        """
        floors = np.zeros(sample.p) if sample.floors is None else sample.floors
        quiet, varies = (floors > 0) | (sample.variances == 0), sample.variances > 0
        if self._logs is None or not (quiet.any() and self.variances_agree(sample)):
            return sample.floors
        own = np.log(sample.variances[varies] * sample.units[varies] ** 2)
        expected = np.exp(self._logs + np.median(own - self._logs[varies]))
        return np.asarray(np.maximum(floors, quiet * expected / (sample.effective_samples + 2)))


def _strongest_predecessors(correlations: NDArray[Any]) -> Indices:
    """Return each variable's most correlated earlier ones, strongest first, or −1 for none."""
    p, found = len(correlations), []
    for some in blocks(p, 256):
        own = np.arange(p)[some, None]
        weakness = np.where(np.arange(p) < own, -np.abs(correlations[some]), 1)
        # In single precision, so that the prior's scale cannot reorder equal correlations.
        strongest = np.argsort(weakness.astype(np.float32), kind="stable")[:, :MOST_RELATIVES]
        found.append(np.where(strongest < own, strongest, -1))
    return np.concatenate(found)
