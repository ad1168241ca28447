"""The `blend` method: weighing the members, summing them, and its fallbacks.

`Blend` and its variants say which members take part. `DenseBlend` and `WideBlend` say how the sum
is held, floored and priced. The width of each sample picks one of those two afresh, since a fold
may have fewer variables than the whole. The formulas are in docs/methods.md, under "blend".
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from widecov.core.estimators.auto import Auto
from widecov.core.estimators.blend import member_lists
from widecov.core.estimators.blend.ensemble import Ensemble, Member, scored_folds
from widecov.core.estimators.blend.weights import (
    UNSTABLE,
    FoldEvidence,
    is_stable,
    member_to_leave_out,
)
from widecov.core.estimators.blend.whiteners import Sum
from widecov.core.estimators.cross_validated import CrossValidated
from widecov.core.floors import (
    floored_dense,
    floored_sum,
    jump_floors,
    scaled_rare_move_floors,
    shared_floors,
    with_variances_for_constants,
)
from widecov.core.forms import Summed, Whitened
from widecov.core.linalg import Array
from widecov.core.method import Estimate, Method, Price
from widecov.core.number_fields import REAL, NumberField
from widecov.core.samples.folds import FEWEST_SAMPLES, FOLDS, can_fold
from widecov.core.samples.sample import Sample
from widecov.vocabulary.warnings import FitWarning, Notice

OVER_A_LIMIT = "would take this request over one of the server's limits"
_SMALLEST_SHARE = 0.01  # a member with less is not worth its fit to all the samples


@dataclass(frozen=True)
class Blend(Method):
    """A weighted sum of several models' Cholesky factors: Σ̂⁻¹ = WᵀW, with W = Σₖ wₖWₖ."""

    name = "blend"
    best_for = "Portfolios, likelihoods and distances on real data; the choice when in doubt."
    source = (
        "Several models' Cholesky factors, summed as by Johansson, Ogut, Pelger, Schmelzer and "
        "Boyd (2023), with weights from held-out likelihood"
    )
    uses_variable_order = True
    takes_weights = True
    uses_floors = True

    @property
    def uses_folds(self) -> bool:
        return True

    def members(self, p: int) -> tuple[Member, ...]:
        """Return the members that are fitted to p variables."""
        return _for_width(p).member_lists(p)[0]

    def for_field(self, field: NumberField) -> Method:
        return self if field is REAL else _ForComplexData()

    def fit(self, sample: Sample) -> Estimate:
        if not can_fold(sample):
            return _ReplacedByAuto(f"needs {FEWEST_SAMPLES} samples").fit(sample)
        ensemble = Ensemble(self.members(sample.p))
        evidence = ensemble.evidence(sample, quickly=True)
        leaps = _for_width(sample.p).leaps_recur(sample)
        # A member that fails on all the samples is left out, and the others are weighed anew.
        while (
            evidence
            and (weights := ensemble.weights(evidence, _SMALLEST_SHARE, leaps_recur=leaps)).any()
        ):
            try:
                if not (form := _blended_form(ensemble, sample, weights)):
                    continue
            except np.linalg.LinAlgError:  # the floors, on a covariance that has overflowed
                form = None
            if form and is_stable(form, sample):
                report = _report(ensemble, evidence, weights, sample)
                return Estimate(form, report, settled=_WithFixedWeights(ensemble.members, weights))
            ensemble.errors[member_to_leave_out(evidence, weights)] = UNSTABLE
            del form
        return _ReplacedByAuto("has no member that fits these data").fit(sample)

    def price(self, n: int, p: int) -> Price:
        members = self.members(p)
        refit = _for_width(p).price_of_refit(members, n, p)
        return replace(
            refit,
            operations=(1 + len(scored_folds(n, p) or range(FOLDS))) * refit.operations,
            far_neighbours=any(model.searches for _, model in members),
            has_factors=self.substitute(p) is None,
            may_be_left_out=True,
        )

    def fallbacks(self, p: int) -> list[Method]:
        return [self, *_for_width(p).cheaper_methods(p)]

    def substitute(self, p: int) -> Method | None:
        return _for_width(p).substitute()


class _BlendAtWidth(ABC):
    """The parts of `blend` that differ between narrow and wide data."""

    @abstractmethod
    def member_lists(self, p: int) -> list[tuple[Member, ...]]:
        """List the best set of members for p variables, and then ever cheaper sets."""

    @abstractmethod
    def form(self, whitener: Sum, sample: Sample, floors: Array) -> Whitened | Summed:
        """Turn the members' sum into a covariance that keeps each variable's floor (p)."""

    @abstractmethod
    def price_of_refit(self, members: Sequence[Member], n: int, p: int) -> Price:
        """Return the cost of fitting every member once to n × p values, and of summing them."""

    def leaps_recur(self, sample: Sample) -> bool:
        """Tell whether the weights should expect more leaps out of near silence."""
        return False

    def cheaper_methods(self, p: int) -> list[Method]:
        """List what may answer instead, ever cheaper, where a limit would refuse the blend."""
        return []

    def substitute(self) -> Method | None:
        """Return the method that gives `factors`, if the form has none."""
        return None


class DenseBlend(_BlendAtWidth):
    """`blend` up to WIDEST_DENSE variables, where the sum is one p × p triangle."""

    def member_lists(self, p: int) -> list[tuple[Member, ...]]:
        return [member_lists.DENSE]

    def form(self, whitener: Sum, sample: Sample, floors: Array) -> Whitened:
        return floored_dense(Whitened(whitener.upper()), floors)

    def price_of_refit(self, members: Sequence[Member], n: int, p: int) -> Price:
        eigenvalues = CrossValidated().price(n, p).operations
        operations = 3 * eigenvalues + p * p * (2.0 * p + 6 * n + 1000) + 5e8
        floats = (6 + 2 * len(members) // FOLDS) * n * p + 2600 * p
        return Price(operations, operations, form_rank=p, dense_matrices=9, extra_floats=floats)


class WideBlend(_BlendAtWidth):
    """`blend` on more variables, where the sum is a sparse triangle plus a few Kalman filters."""

    def member_lists(self, p: int) -> list[tuple[Member, ...]]:
        cheaper = [member_lists.UNSEARCHED, member_lists.LEAN]
        return [member_lists.WIDE, *cheaper] if p <= member_lists.WIDEST_SEARCHED else cheaper

    def form(self, whitener: Sum, sample: Sample, floors: Array) -> Summed:
        form = with_variances_for_constants(whitener.as_form(), sample)
        shared = shared_floors(sample)
        return floored_sum(form, floors if shared is None else np.maximum(floors, shared))

    def price_of_refit(self, members: Sequence[Member], n: int, p: int) -> Price:
        ranks = [model.rank(min(n, p)) for _, model in members]
        searches = len({view for view, model in members if model.searches})
        each = CrossValidated().price(n, p).operations + 2e5 * p
        filters = sum(8.0 * p * rank**2 for rank in ranks)
        operations = len(members) * each + filters + searches * p * p * (n / 2 + 20)
        # A filter's blocks, or a member's sparse part, take about as much as 40 loadings.
        rank = sum(ranks) + 40 * len(members)
        floats = (3 * n + 2 * rank + 3 * len(members) ** 2 + 900 * bool(searches) + 300) * p
        return Price(operations, operations, form_rank=rank, extra_floats=floats)

    def leaps_recur(self, sample: Sample) -> bool:
        return shared_floors(sample) is not None

    def cheaper_methods(self, p: int) -> list[Method]:
        return [*map(_WithFewerMembers, self.member_lists(p)[1:]), _ReplacedByAuto(OVER_A_LIMIT)]

    def substitute(self) -> Method:
        return _ReplacedByAuto(f"has no `factors` above {member_lists.WIDEST_DENSE:,} variables")


def _for_width(p: int) -> _BlendAtWidth:
    return DenseBlend() if p <= member_lists.WIDEST_DENSE else WideBlend()


@dataclass(frozen=True)
class _ForComplexData(Blend):
    """`blend` for complex data. It is never wide, since only a dense sum can be made circular."""

    def members(self, p: int) -> tuple[Member, ...]:
        return member_lists.COMPLEX

    def fallbacks(self, p: int) -> list[Method]:
        reason = f"takes up to {member_lists.WIDEST_DENSE // 2:,} complex variables"
        return [self if isinstance(_for_width(p), DenseBlend) else _ReplacedByAuto(reason)]

    def substitute(self, p: int) -> Method | None:
        return None


@dataclass(frozen=True)
class _WithFewerMembers(Blend):
    """`blend` with a cheaper set of members, to stay within a limit. It warns of that."""

    chosen_members: tuple[Member, ...]

    def members(self, p: int) -> tuple[Member, ...]:
        return self.chosen_members

    def fit(self, sample: Sample) -> Estimate:
        fitted, whole = super().fit(sample), Blend().members(sample.p)
        message = (
            f"`blend` used {len(self.chosen_members)} of its {len(whole)} members, since the "
            f"others {OVER_A_LIMIT}. It may be less accurate for that."
        )
        return replace(fitted, notices=(*fitted.notices, FitWarning.MEMBERS_LEFT_OUT(message)))


@dataclass(frozen=True, eq=False)
class _WithFixedWeights(Blend):
    """`blend` held to the weights that an earlier fit chose, so that it needs no folds."""

    chosen_members: Sequence[Member]
    weights: Array

    def fit(self, sample: Sample) -> Estimate:
        if not (form := _blended_form(Ensemble(self.chosen_members), sample, self.weights)):
            raise np.linalg.LinAlgError("a member failed")
        return Estimate(form)


@dataclass(frozen=True)
class _ReplacedByAuto(Auto):
    """`auto`, answering under the name of `blend`, with a warning that gives the `reason`."""

    name = Blend.name

    reason: str

    def fit(self, sample: Sample) -> Estimate:
        chosen = super().fit(sample)
        notice = replaced_notice(self.reason, chosen.parameters["selected"])
        return replace(chosen, notices=(*chosen.notices, notice))


def replaced_notice(reason: str, selected: str) -> Notice:
    """Return the warning that `auto`'s choice, the method `selected`, has replaced `blend`."""
    return FitWarning.BLEND_REPLACED(f"`blend` {reason}, so this is `auto`'s choice: {selected}.")


def _blended_form(ensemble: Ensemble, sample: Sample, weights: Array) -> Whitened | Summed | None:
    """Fit and sum the members that have weight, and apply the floors. None if one of them fails."""
    if not (whitener := ensemble.summed(sample, weights)):
        return None
    floors = np.maximum(scaled_rare_move_floors(sample), jump_floors(sample))
    return _for_width(sample.p).form(whitener, sample, floors)


def _report(
    ensemble: Ensemble, evidence: FoldEvidence, weights: Array, sample: Sample
) -> dict[str, Any]:
    """Return the reply's `parameters`: the blend's score, and each member's weight and score."""
    members, offset = [], sample.log_scale / sample.p
    for number in map(int, np.argsort(-weights, kind="stable")):
        (view, model), error = ensemble.members[number], ensemble.errors.get(number)
        score = None if error else sample.parts * (ensemble.score_of(number, evidence) - offset)
        about = {"model": model.label, "view": view, "weight": float(weights[number])}
        members.append(about | {"score": score, "error": error})
    return {"score": sample.parts * (evidence.score(weights) - offset), "members": members}
