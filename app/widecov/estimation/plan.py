"""The second step of a fit: which method will run, and what it will cost. Nothing is computed.

A request, a stored fit and a batch's problem are all planned here. They differ only in what they
can afford, and in `wanted`: the outputs that will be read at once, or None for a fit that is to be
stored, which must be ready for any.
"""

from collections.abc import Callable
from dataclasses import dataclass

from widecov.core.held_out.error_bars import root_rows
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
_NO_ERROR_BARS = Refusal(
    "refit_needed",
    "This model has none of the held-out errors that `solution_sd` and `filled_sd` need: they "
    "would have taken it over one of the server's limits, or an earlier release accepted it. It "
    "needs refitting.",
)


@dataclass(frozen=True)
class Effort:
    """How thorough a fit will be: which variant of its method, and what it holds rows out for.

    These are all the choices of planning, so from them another process can make the same plan.
    """

    fallback: int = 0  # which of `Method.fallbacks`
    calibrates: bool = True  # whether to fit the folds whose distances `p_value` needs
    measures_errors: bool = True  # whether to keep those folds' errors, for the error bars

    @property
    def holds_rows_out(self) -> bool:
        """Whether the method is refitted to folds, for p-values or for error bars."""
        return self.calibrates or self.measures_errors


@dataclass(frozen=True)
class Plan:
    """The method that a fit will run, and the operations and memory that all its work will take."""

    effort: Effort
    method: Method
    substitute: Method | None  # a stored fit's second method, for `factors`
    p_value_refusal: Refusal | None  # what a stored fit that is not calibrated will answer
    error_bar_refusal: Refusal | None  # and what one with no held-out errors will
    cost: Cost  # of everything, from holding the tables to writing the outputs
    fold_operations: float = 0.0  # the part of that cost that holding rows out takes
    handling: float = 0.0  # and the part that is no arithmetic, so that no thread can share it

    @property
    def arithmetic(self) -> float:
        """The operations of its cost, without those of `handling`."""
        return self.cost.operations - self.handling

    @property
    def methods(self) -> list[Method]:
        """The methods to be fitted, in order."""
        return [self.method, self.substitute] if self.substitute else [self.method]


def plan_fit(
    method: Method, prepared: Prepared, wanted: Wanted | None, can_afford: Callable[[Plan], bool]
) -> Plan:
    """Return the most thorough plan that the caller can afford.

    If there is none, it returns the cheapest, so that a refusal gives the least that is needed.
    A stored fit gives up its error bars before it takes a fallback, and tries every fallback before
    it gives up its p-values.
    """
    levels = range(len(_variant(method, prepared, wanted).fallbacks(prepared.data.fitted_shape[1])))
    if wanted is None:
        efforts = [Effort(level, True, errors) for level in levels for errors in (True, False)]
        efforts += [Effort(level, False, False) for level in levels]
    else:
        efforts = [Effort(level, "p_value" in wanted, bool(wanted.error_bars)) for level in levels]
    *thorough, cheapest = efforts
    for effort in thorough:
        if can_afford(plan := plan_at(effort, method, prepared, wanted)):
            return plan
    return plan_at(cheapest, method, prepared, wanted)


def plan_at(effort: Effort, method: Method, prepared: Prepared, wanted: Wanted | None) -> Plan:
    """Return the plan, with its cost, for a given variant and set of folds (`effort`).

    Raises if the method cannot take the data, or the fit cannot give the wanted outputs.
    """
    data, options = prepared.data, prepared.options
    n, p = data.fitted_shape
    method = fallback_at(_variant(method, prepared, wanted), effort.fallback, p)
    substitute, no_p_values, no_error_bars = None, None, None
    if wanted is None:
        substitute = method.substitute(p)
        no_p_values = _refusal(
            treatments.why_no_p_values(options), effort.calibrates, _NOT_CALIBRATED
        )
        cause = treatments.why_no_error_bars(options, is_stored=True)
        no_error_bars = _refusal(cause, effort.measures_errors, _NO_ERROR_BARS)
        effort = Effort(effort.fallback, not no_p_values, not no_error_bars)
    else:
        wanted.check_against(prepared.variables, prepared.rows)
    if prepared.base_cost is None:
        return Plan(effort, method, substitute, no_p_values, no_error_bars, Cost())

    methods, folds = [method, substitute] if substitute else [method], Cost()
    if effort.holds_rows_out:
        treating = treatments.cost(data, options)
        folds = costs.holding_out(methods, data, treating, distances=effort.calibrates)
        folds += costs.measuring_errors(methods, data) if effort.measures_errors else Cost()
    cost = costs.fitting(methods, n, p, truth=bool(prepared.covariance_tables)) + folds
    if wanted is not None:
        structure = Structure.of(method, n, p, standardize=options.standardize)
        kept = root_rows(len(data.values), p)
        cost += structure.cost_of_outputs(wanted, prepared.variables, prepared.rows, kept)
    fits = len(methods)
    if effort.holds_rows_out:
        fits += costs.refit_count(methods, data, distances=effort.calibrates)
    handling = fits * treatments.handling(data, options)
    cost += prepared.base_cost + Cost(handling)
    refusals = no_p_values, no_error_bars
    return Plan(effort, method, substitute, *refusals, cost, folds.operations, handling)


def _refusal(cause: str | None, is_planned: bool, if_not_planned: Refusal) -> Refusal | None:
    """Return a stored fit's refusal of an output that the options rule out, or the plan omits."""
    if cause:
        return Refusal("invalid_option", cause)
    return None if is_planned else if_not_planned


def _variant(method: Method, prepared: Prepared, wanted: Wanted | None) -> Method:
    """Return the variant of the method that takes these data and gives the wanted outputs."""
    method = suited_to(method, prepared.data, prepared.knowledge_tables)
    if wanted is not None and "factors" in wanted:
        return method.substitute(prepared.data.fitted_shape[1]) or method
    return method
