"""Blending the members, and what stands in where that cannot be done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from widecov.core.estimators.auto import Auto
from widecov.core.estimators.blend import member_lists
from widecov.core.estimators.blend.ensemble import Ensemble, Member, scored_folds
from widecov.core.estimators.blend.weights import UNSTABLE, Evidence, is_stable, to_leave_out
from widecov.core.estimators.cross_validated import CrossValidated
from widecov.core.floors import (
    floored_dense,
    floored_sum,
    floors_of,
    jump_floors,
    shared_floors,
    with_constants_set,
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
        return member_lists.for_width(p)[0]

    def for_field(self, field: NumberField) -> Method:
        return self if field is REAL else _OfComplex()

    def fit(self, sample: Sample) -> Estimate:
        if not can_fold(sample):
            return _Replaced(f"needs {FEWEST_SAMPLES} samples").fit(sample)
        ensemble = Ensemble(self.members(sample.p))
        evidence = ensemble.evidence(sample, quickly=True)
        leaps = sample.p > member_lists.WIDEST_DENSE and shared_floors(sample) is not None
        # A member that fails on all the samples is left out, and the others are weighed anew.
        while (
            evidence
            and (weights := ensemble.weights(evidence, _SMALLEST_SHARE, leaps_recur=leaps)).any()
        ):
            try:
                if not (form := _summed(ensemble, sample, weights)):
                    continue
            except np.linalg.LinAlgError:  # the floors, on a covariance that has overflowed
                form = None
            if form and is_stable(form, sample):
                report = _report(ensemble, evidence, weights, sample)
                return Estimate(form, report, settled=_Weighed(ensemble.members, weights))
            ensemble.errors[to_leave_out(evidence, weights)] = UNSTABLE
            del form
        return _Replaced("has no member that fits these data").fit(sample)

    def fallbacks(self, p: int) -> list[Method]:
        if p <= member_lists.WIDEST_DENSE:
            return [self]
        fewer: list[Method] = [_Fewer(members) for members in member_lists.for_width(p)[1:]]
        return [self, *fewer, _Replaced(OVER_A_LIMIT)]

    def substitute(self, p: int) -> Method | None:
        reason = f"has no `factors` above {member_lists.WIDEST_DENSE:,} variables"
        return _Replaced(reason) if p > member_lists.WIDEST_DENSE else None

    def price(self, n: int, p: int) -> Price:
        members, side = self.members(p), min(n, p)
        searches = len({view for view, model in members if model.searches})
        cross_validated = CrossValidated().price(n, p).operations
        if p <= member_lists.WIDEST_DENSE:
            refit = 3 * cross_validated + p * p * (2.0 * p + 6 * n + 1000) + 5e8
            rank, dense, extra = p, 9, (6 + 2 * len(members) // FOLDS) * n * p + 2600 * p
        else:
            filters = sum(8.0 * p * model.rank(side) ** 2 for _, model in members)
            refit = len(members) * (cross_validated + 2e5 * p) + filters
            refit += searches * p * p * (n / 2 + 20)
            # A filter's blocks, or a member's sparse part, take about as much as 40 loadings.
            rank, dense = sum(model.rank(side) + 40 for _, model in members), 0
            extra = (3 * n + 2 * rank + 3 * len(members) ** 2 + 900 * bool(searches) + 300) * p
        return Price(
            operations=(1 + len(scored_folds(n, p) or range(FOLDS))) * refit,
            refit_operations=refit,
            form_rank=rank,
            dense_matrices=dense,
            extra_floats=extra,
            far_neighbours=bool(searches),
            has_factors=self.substitute(p) is None,
            may_be_left_out=True,
        )


@dataclass(frozen=True)
class _OfComplex(Blend):
    """Only a dense sum can be made circular."""

    def members(self, p: int) -> tuple[Member, ...]:
        return member_lists.COMPLEX

    def fallbacks(self, p: int) -> list[Method]:
        reason = f"takes up to {member_lists.WIDEST_DENSE // 2:,} complex variables"
        return [self if p <= member_lists.WIDEST_DENSE else _Replaced(reason)]

    def substitute(self, p: int) -> Method | None:
        return None


@dataclass(frozen=True)
class _Fewer(Blend):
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
class _Weighed(Blend):
    chosen_members: Sequence[Member]
    weights: Array

    def fit(self, sample: Sample) -> Estimate:
        if not (form := _summed(Ensemble(self.chosen_members), sample, self.weights)):
            raise np.linalg.LinAlgError("a member failed")
        return Estimate(form)


@dataclass(frozen=True)
class _Replaced(Auto):
    name = Blend.name

    reason: str

    def fit(self, sample: Sample) -> Estimate:
        chosen = super().fit(sample)
        notice = replaced_notice(self.reason, chosen.parameters["selected"])
        return replace(chosen, notices=(*chosen.notices, notice))


def replaced_notice(reason: str, selected: str) -> Notice:
    return FitWarning.BLEND_REPLACED(f"`blend` {reason}, so this is `auto`'s choice: {selected}.")


def _summed(ensemble: Ensemble, sample: Sample, weights: Array) -> Whitened | Summed | None:
    if not (whitener := ensemble.summed(sample, weights)):
        return None
    floors = np.maximum(floors_of(sample), jump_floors(sample))
    if sample.p <= member_lists.WIDEST_DENSE:
        return floored_dense(Whitened(whitener.upper()), floors)
    form = with_constants_set(whitener.as_form(), sample)
    shared = shared_floors(sample)
    return floored_sum(form, floors if shared is None else np.maximum(floors, shared))


def _report(
    ensemble: Ensemble, evidence: Evidence, weights: Array, sample: Sample
) -> dict[str, Any]:
    members, offset = [], sample.log_scale / sample.p
    for number in map(int, np.argsort(-weights, kind="stable")):
        (view, model), error = ensemble.members[number], ensemble.errors.get(number)
        score = None if error else sample.parts * (ensemble.score_of(number, evidence) - offset)
        about = {"model": model.label, "view": view, "weight": float(weights[number])}
        members.append(about | {"score": score, "error": error})
    return {"score": sample.parts * (evidence.score(weights) - offset), "members": members}
