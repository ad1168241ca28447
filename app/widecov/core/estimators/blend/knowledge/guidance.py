"""Testing each array of a caller's knowledge, and making a `Target` of those that pass."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.estimators.blend.knowledge.coordinates import CoordinatesTarget, arrange
from widecov.core.estimators.blend.knowledge.exposures import ExposuresTarget, fitting_part
from widecov.core.estimators.blend.knowledge.prior import PriorTarget
from widecov.core.estimators.blend.knowledge.screening import MostAlike, beats_shuffles
from widecov.core.estimators.blend.knowledge.target import Target
from widecov.core.estimators.blend.views import standardized_and_clipped
from widecov.core.linalg import Indices
from widecov.core.samples.knowledge import NOTHING_KNOWN
from widecov.core.samples.sample import Sample

_LIKE_A_SHUFFLE = (
    "It fits the samples no better than it does with its variables shuffled. Check that its rows "
    "are in the order of the variables, or name them in both."
)
_HAS_SEEN_THE_SAMPLES = (
    "It fits the samples better than the true covariance would, so it seems to have been computed "
    "from them, and held-out rows cannot judge it. Compute it from other samples alone."
)


@dataclass(frozen=True, eq=False)
class Guidance:
    """The targets for one fit, and the order of the variables in which they hold."""

    targets: Mapping[str, Target] = field(default_factory=dict)  # by the name of the array
    order: Indices | None = None  # of the real columns, unless they stay as they were sent
    left_out: Mapping[str, str] = field(default_factory=dict)  # why, by the name of the array

    @classmethod
    def of(cls, sample: Sample, *, is_dense: bool, screened: bool = True) -> Self:
        """Make a target of each kind of knowledge that the sample has.

        If `screened`, one that fails a test of `screening` is left out, and changes nothing.
        `is_dense` says that the fit may hold p × p matrices.
        """
        if not sample.knowledge.names:
            return cls()
        rows, targets, order = _standardised_rows(sample), dict[str, Target](), None
        causes = dict.fromkeys(sample.knowledge.names, _LIKE_A_SHUFFLE)

        def fits(most_alike: MostAlike, rows: NDArray[Any]) -> bool:
            return not screened or beats_shuffles(most_alike, rows)

        # Coordinates come first, since they may change the order that the others must follow.
        if (places := sample.knowledge.coordinates) and (found := arrange(places, rows, sample)):
            variables, target = found
            if fits(target.most_alike, rows[:, variables]):
                targets["coordinates"], rows = target, rows[:, variables]
                if np.any(np.diff(variables) < 0):
                    order = sample.field.columns_of(variables)
                    sample = sample.reordered(order)
        if sample.knowledge.prior and sample.knowledge.prior.variances.any():
            prior = PriorTarget(sample.knowledge.prior, sample, is_dense=is_dense)
            if screened and prior.has_seen(sample):
                causes["prior"] = _HAS_SEEN_THE_SAMPLES
            elif fits(prior.most_alike, rows) or prior.variances_agree or prior.has_one_correlation:
                targets["prior"] = prior
        if (sent := sample.knowledge.exposures) and (
            own := fitting_part(sent, lambda alike: fits(alike, rows))
        ):
            targets["exposures"] = ExposuresTarget(own, sample)
        return cls(targets, order, {name: causes[name] for name in causes if name not in targets})

    @property
    def is_smooth_field(self) -> bool:
        """Whether there are coordinates, and they explain nearly all of each variable."""
        target = self.targets.get("coordinates")
        return isinstance(target, CoordinatesTarget) and target.is_smooth

    @property
    def groups(self) -> Indices | None:
        """Each variable's group (p), as a number, or None if `exposures` gave no usable groups.

        Of several columns of groups, it is the first that passed its test.
        """
        target = self.targets.get("exposures")
        return target.first_groups if isinstance(target, ExposuresTarget) else None

    def applied_to(self, sample: Sample) -> Sample:
        """Return the sample in the targets' order, and with any floors that a prior sets."""
        if self.order is not None:  # the targets hold the knowledge, so no prior need be copied
            sample = sample.with_findings(knowledge=NOTHING_KNOWN).reordered(self.order)
        if isinstance(prior := self.targets.get("prior"), PriorTarget):
            return sample.with_findings(floors=prior.floors(sample))
        return sample


def _standardised_rows(sample: Sample) -> NDArray[Any]:
    """Return the sample's real or complex rows, standardised and without their jumps."""
    values = standardized_and_clipped(sample)[0].values[:: sample.parts]
    return sample.field.join(values * np.sqrt(len(values) / sample.m))
