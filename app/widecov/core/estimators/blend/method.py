"""The `blend` method: weighing the members, summing them, and its fallbacks.

`Blend` and its variants say which members take part, and `widths` says how their sum is held. The
formulas are in docs/methods.md, under "blend".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from widecov.core.estimators.auto import Auto
from widecov.core.estimators.blend import member_lists
from widecov.core.estimators.blend.ensemble import Ensemble, Member
from widecov.core.estimators.blend.knowledge.guidance import Guidance
from widecov.core.estimators.blend.knowledge.large_scales import with_large_scales_corrected
from widecov.core.estimators.blend.lift import Lift
from widecov.core.estimators.blend.report import not_blended, report
from widecov.core.estimators.blend.schedule import Schedule
from widecov.core.estimators.blend.views import FULL, ROUGH, Care
from widecov.core.estimators.blend.weights import UNSTABLE, is_stable, member_to_leave_out
from widecov.core.estimators.blend.widths import width_of
from widecov.core.estimators.blend.wild_cells import WildCells
from widecov.core.floors import jump_floors, scaled_rare_move_floors
from widecov.core.forms import Form, Reordered, Summed, Whitened
from widecov.core.linalg import Array
from widecov.core.method import Estimate, Informable, Method, Price
from widecov.core.number_fields import REAL, NumberField
from widecov.core.samples.folds import FEWEST_SAMPLES, can_fold
from widecov.core.samples.sample import Sample
from widecov.vocabulary.warnings import FitWarning, Notice

OVER_A_LIMIT = "would take this request over one of the server's limits"
_SMALLEST_SHARE = 0.01  # a member with less is not worth its fit to all the samples


@dataclass(frozen=True)
class Blend(Informable):
    """The method that sums several models' whiteners: Σ̂⁻¹ = WᵀW, with W = Σₖ wₖWₖ.

    Wₖ is a triangular Cholesky factor of model k's precision, and the weights wₖ are those of
    greatest held-out likelihood.
    """

    name = "blend"
    best_for = "Portfolios, likelihoods and distances on real data; the choice when in doubt."
    source = (
        "Several models' Cholesky factors, summed as by Johansson, Ogut, Pelger, Schmelzer and "
        "Boyd (2023), with weights from held-out likelihood"
    )
    uses_variable_order = True
    takes_weights = True
    uses_floors = True
    takes_knowledge = tuple(member_lists.INFORMED)

    @property
    def uses_folds(self) -> bool:
        """True: the member models' weights are chosen by cross-validation."""
        return True

    def members(self, p: int) -> tuple[Member, ...]:
        """Return the models to blend for p variables, each with its view (scaling) of the data."""
        return width_of(p).member_lists(p)[0]

    def for_field(self, field: NumberField) -> Method:
        """Return this method for real data, or the variant with members for complex data."""
        return self if field is REAL else _ForComplexData()

    def informed_by(self, knowledge: tuple[str, ...]) -> Method:
        """Return the variant whose price and sample allow for these arrays of knowledge."""
        return _Informed(self, knowledge)

    def fit(self, sample: Sample) -> Estimate:
        """Weigh the member models by cross-validation, and return their sum's covariance, lifted.

        Members that fail, or that make the sum unstable, are left out. `auto` answers instead, with
        a warning, if none is left or the samples are too few for folds.
        """
        if not can_fold(sample):
            return _ReplacedByAuto(f"needs {FEWEST_SAMPLES} samples").fit(sample)
        width, wild = width_of(sample.p), WildCells.of(sample)
        guidance = Guidance.of(wild.tamed, is_dense=width.is_dense)
        members = member_lists.with_informed(self.members(sample.p), guidance.targets)
        members = member_lists.without_clusters(members) if guidance.is_smooth_field else members
        ensemble, ordered = Ensemble(members, guidance.targets), guidance.applied_to(wild.tamed)
        schedule = Schedule.quick(ordered)
        evidence, care = ensemble.evidence(ordered, schedule), Care(sizes=schedule.care.sizes)
        leaps = width.leaps_recur(ordered)
        # A member that fails on all the samples is left out, and the others are weighed anew.
        while (
            evidence
            and (weights := ensemble.weights(evidence, _SMALLEST_SHARE, leaps_recur=leaps)).any()
        ):
            try:
                if not (form := _blended_form(ensemble, ordered, weights, care)):
                    continue
            except np.linalg.LinAlgError:  # the floors, on a covariance that has overflowed
                form = None
            if form and is_stable(form, ordered):
                parameters, notices = report(ensemble, evidence, weights, sample, guidance.left_out)
                lift = Lift(ordered)
                settled = _WithFixedWeights(
                    members,
                    weights,
                    lift.shares,
                    guidance,
                    wild.variances * sample.units**2,
                    schedule.skips_folds,
                )
                finished = _finished(form, ordered, lift, guidance, wild)
                return Estimate(finished, parameters, notices, settled, wild.cells)
            ensemble.errors[member_to_leave_out(evidence, weights)] = UNSTABLE
            del form
        return _ReplacedByAuto("has no member that fits these data").fit(sample)

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of fitting each member to the scored folds and all rows."""
        members = member_lists.with_informed(self.members(p), self.knowledge)
        refit = width_of(p).price_of_refit(members, n, p)
        return replace(
            refit,
            operations=(1 + len(Schedule.thorough(n, p).folds)) * refit.operations,
            surcharge=4e4 * n,  # for each row's size and scores
            far_neighbours=any(model.searches or model.knowledge for _, model in members),
            has_factors=self.substitute(p) is None,
            may_be_left_out=True,
        )

    def fallbacks(self, p: int) -> list[Method]:
        """List this method and then, for wide data, blends of fewer members and last `auto`."""
        if (width := width_of(p)).is_dense:
            return [self]
        cheaper = map(_WithFewerMembers, width.member_lists(p)[1:])
        return [self, *cheaper, _ReplacedByAuto(OVER_A_LIMIT)]

    def substitute(self, p: int) -> Method | None:
        """Return `auto` to give the `factors` output if p is too wide to be dense, or None."""
        if width_of(p).is_dense:
            return None
        return _ReplacedByAuto(f"has no `factors` above {member_lists.WIDEST_DENSE:,} variables")


@dataclass(frozen=True)
class _ForComplexData(Blend):
    """`blend` for complex data. It is never wide, since only a dense sum can be made circular."""

    def members(self, p: int) -> tuple[Member, ...]:
        """Return the dense member models that suit complex signals, and more autoregressions."""
        return member_lists.COMPLEX

    def fallbacks(self, p: int) -> list[Method]:
        """List this method alone, or `auto` alone if p real columns are too many for it."""
        reason = f"takes up to {member_lists.WIDEST_DENSE // 2:,} complex variables"
        return [self if width_of(p).is_dense else _ReplacedByAuto(reason)]

    def substitute(self, p: int) -> Method | None:
        """Return None: a complex blend is always dense, and so gives `factors` itself."""
        return None


@dataclass(frozen=True)
class _WithFewerMembers(Blend):
    """`blend` with a cheaper set of members, to stay within a limit. It warns of that."""

    chosen_members: tuple[Member, ...]

    def members(self, p: int) -> tuple[Member, ...]:
        """Return the reduced set of member models, whatever the number of variables."""
        return self.chosen_members

    def fit(self, sample: Sample) -> Estimate:
        """Fit the blend of the reduced set, and add a warning that members were left out."""
        fitted, whole = super().fit(sample), Blend().members(sample.p)
        message = (
            f"`blend` used {len(self.chosen_members)} of its {len(whole)} members, since the "
            f"others {OVER_A_LIMIT}. It may be less accurate for that."
        )
        return replace(fitted, notices=(*fitted.notices, FitWarning.MEMBERS_LEFT_OUT(message)))


@dataclass(frozen=True, eq=False)
class _WithFixedWeights(Blend):
    """`blend` held to the weights and the lift of an earlier fit, so that it needs no folds."""

    chosen_members: Sequence[Member]
    weights: Array
    lift_shares: tuple[Array, ...]
    guidance: Guidance
    wild_variances: Array  # p, in the caller's units: what wild cells added in the earlier fit
    skipped_folds: bool  # its rows were alike enough for that, so fewer and rougher refits will do

    def price(self, n: int, p: int) -> Price:
        """Return the price of `blend`, noting whether fewer folds will do for held-out rows."""
        return replace(super().price(n, p), needs_fewer_folds=self.skipped_folds)

    def fit(self, sample: Sample) -> Estimate:
        """Refit the members, and sum them at those weights.

        The others take over the weight of any that fails. Raises LinAlgError if all do.
        """
        guidance, wild = self.guidance, WildCells.of(sample)
        if sample.p == (p := len(self.wild_variances)):
            # The fold that holds a wild cell out must distrust its variable as the whole fit does.
            wild = wild.with_at_least(self.wild_variances / sample.units**2)
        else:  # a fold lacks some variables
            known = wild.tamed.with_findings(knowledge=sample.knowledge.named(guidance.targets))
            guidance = Guidance.of(known, is_dense=width_of(p).is_dense, screened=False)
        if guidance.targets.keys() != self.guidance.targets.keys():
            raise np.linalg.LinAlgError("nothing is known of the variables that are left")
        ensemble = Ensemble(self.chosen_members, guidance.targets)
        ordered = guidance.applied_to(wild.tamed)
        weights, care = self.weights.copy(), ROUGH if self.skipped_folds else FULL
        while not (form := _blended_form(ensemble, ordered, weights, care)):
            weights[list(ensemble.errors)] = 0
            if not weights.any():
                raise np.linalg.LinAlgError("every member failed")
            weights *= self.weights.sum() / weights.sum()
        return Estimate(_finished(form, ordered, Lift(ordered, self.lift_shares), guidance, wild))


@dataclass(frozen=True)
class _Informed(Blend):
    """A `variant` of `blend` that is to be given the arrays of knowledge with these `names`."""

    variant: Blend
    names: tuple[str, ...]

    @property
    def knowledge(self) -> tuple[str, ...]:
        """The names of the arrays that it will be given."""
        return self.names

    def members(self, p: int) -> tuple[Member, ...]:
        """Return the variant's member models, to which a fit adds those for the knowledge."""
        return self.variant.members(p)

    def fit(self, sample: Sample) -> Estimate:
        """Fit the variant, which uses whatever knowledge the sample has."""
        return self.variant.fit(sample)

    def fallbacks(self, p: int) -> list[Method]:
        """List the variant's fallbacks, each with this knowledge if it is still a blend."""
        return [
            each.informed_by(self.names) if isinstance(each, Blend) else each
            for each in self.variant.fallbacks(p)
        ]

    def substitute(self, p: int) -> Method | None:
        """Return the variant's method for the `factors` output, which uses no knowledge."""
        return self.variant.substitute(p)


@dataclass(frozen=True)
class _ReplacedByAuto(Auto):
    """`auto`, answering under the name of `blend`, with a warning that gives the `reason`."""

    name = Blend.name

    reason: str

    def fit(self, sample: Sample) -> Estimate:
        """Estimate the covariance by `auto`, and add a warning that it has replaced `blend`."""
        chosen = super().fit(sample)
        notice = replaced_notice(self.reason, chosen.parameters["selected"])
        unused = map(not_blended, sample.knowledge.names)
        return replace(chosen, notices=(*chosen.notices, notice, *unused))


def replaced_notice(reason: str, selected: str) -> Notice:
    """Return the warning that `auto`'s choice, the method `selected`, has replaced `blend`."""
    return FitWarning.BLEND_REPLACED(f"`blend` {reason}, so this is `auto`'s choice: {selected}.")


def _blended_form(
    ensemble: Ensemble, sample: Sample, weights: Array, care: Care
) -> Whitened | Summed | None:
    """Return the covariance of the members' weighted sum, with the variance floors applied.

    Only members that have weight are fitted. The result is None if one of them fails.
    """
    if not (whitener := ensemble.summed(sample, weights, care)):
        return None
    floors = np.maximum(scaled_rare_move_floors(sample), jump_floors(sample))
    return width_of(sample.p).form(whitener, sample, floors)


def _finished(
    form: Whitened | Summed, sample: Sample, lift: Lift, guidance: Guidance, wild: WildCells
) -> Form:
    """Add the lift and the wild cells' variances to `form`, and undo any reordering of it."""
    if guidance.is_smooth_field and sample.floors is None and isinstance(form, Whitened):
        form = with_large_scales_corrected(form, sample)
    form = wild.added_to(form.lifted(lift.rows_for(form)), guidance.order)
    if guidance.order is None:
        return form
    if isinstance(form, Summed):
        return Reordered(form, guidance.order)
    return form.reordered(np.argsort(guidance.order))
