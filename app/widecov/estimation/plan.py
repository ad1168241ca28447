"""The second step of a fit: which method will run, and what it will cost. Nothing is computed.

A request, a stored fit and a batch's problem are all planned here. They differ only in what they
can afford, and in `wanted`: the outputs that will be read at once, or None for a fit that is to be
stored, which must be ready for any.
"""

from collections.abc import Callable
from dataclasses import dataclass

from widecov.core.method import Method, fallback_at, suited_to
from widecov.estimation import costs, treatments
from widecov.estimation.fitted import Refusal
from widecov.estimation.outputs.structure import Structure
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.prepare import Prepared
from widecov.runtime.guard import Cost

_NOT_CALIBRATED = Refusal(
    "refit_needed",
    "This model has none of the held-out distances that `p_value` needs: they would have taken it "
    "over one of the server's limits, or an earlier release accepted it. It needs refitting.",
)


@dataclass(frozen=True)
class Effort:
    """How thorough a fit will be: which variant of its method, and whether it calibrates.

    These are all the choices of planning, so from them another process can make the same plan.
    """

    fallback: int = 0  # which of `Method.fallbacks`
    calibrates: bool = True  # whether to fit the folds whose distances `p_value` needs


@dataclass(frozen=True)
class Plan:
    """The method that a fit will run, and the operations and memory that all its work will take."""

    effort: Effort
    method: Method
    substitute: Method | None  # a stored fit's second method, for `factors`
    p_value_refusal: Refusal | None  # what a stored fit that is not calibrated will answer
    cost: Cost  # of everything, from holding the tables to writing the outputs
    fold_operations: float = 0.0  # the part of that cost that calibrating takes

    @property
    def methods(self) -> list[Method]:
        """The methods to be fitted, in order."""
        return [self.method, self.substitute] if self.substitute else [self.method]


def plan_fit(
    method: Method, prepared: Prepared, wanted: Wanted | None, can_afford: Callable[[Plan], bool]
) -> Plan:
    """Return the most thorough plan that the caller can afford.

    If there is none, it returns the cheapest, so that a refusal gives the least that is needed.
    A stored fit tries every fallback before it gives up its calibration.
    """
    calibrating = [True, False] if wanted is None else ["p_value" in wanted]
    levels = range(len(_variant(method, prepared, wanted).fallbacks(prepared.data.fitted_shape[1])))
    *thorough, cheapest = (Effort(level, each) for each in calibrating for level in levels)
    for effort in thorough:
        if can_afford(plan := plan_at(effort, method, prepared, wanted)):
            return plan
    return plan_at(cheapest, method, prepared, wanted)


def plan_at(effort: Effort, method: Method, prepared: Prepared, wanted: Wanted | None) -> Plan:
    """Return the plan, with its cost, for a given variant and calibration (`effort`).

    Raises if the method cannot take the data.
    """
    data, options = prepared.data, prepared.options
    n, p = data.fitted_shape
    method = fallback_at(_variant(method, prepared, wanted), effort.fallback, p)
    substitute, refusal = None, None
    if wanted is None:
        substitute, refusal = method.substitute(p), None if effort.calibrates else _NOT_CALIBRATED
        if cause := treatments.why_no_p_values(options):
            effort, refusal = Effort(effort.fallback, False), Refusal("invalid_option", cause)
    if prepared.base_cost is None:
        return Plan(effort, method, substitute, refusal, Cost())

    methods, folds = [method, substitute] if substitute else [method], Cost()
    if effort.calibrates:
        folds = costs.calibrating(methods, data, treatments.cost(data, options))
    cost = costs.fitting(methods, n, p, truth=bool(prepared.covariance_tables)) + folds
    if wanted is not None:
        structure = Structure.of(method, n, p, standardize=options.standardize)
        cost += structure.cost_of_outputs(wanted, prepared.variables, prepared.rows)
    return Plan(effort, method, substitute, refusal, prepared.base_cost + cost, folds.operations)


def _variant(method: Method, prepared: Prepared, wanted: Wanted | None) -> Method:
    """Return the variant of the method that takes these data and gives the wanted outputs."""
    method = suited_to(method, prepared.data)
    if wanted is not None and "factors" in wanted:
        return method.substitute(prepared.data.fitted_shape[1]) or method
    return method
