"""The first of two steps: tables and options in, a small fitted object out.

An estimate in one call: the fit, and then its outputs.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from widecov.core.breakdown import require_no_nan
from widecov.core.calibration import ScaleReference, calibrated
from widecov.core.losses import all_losses
from widecov.core.method import Method, blamed_on_method, fallback_at, suited_to
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments.pipeline import to_sample
from widecov.errors import UnusableError
from widecov.estimation import costs, periods
from widecov.estimation.fitted import Fitted, Refusal
from widecov.estimation.inputs.alignment import Rows
from widecov.estimation.inputs.selection import Selection
from widecov.estimation.options.requests import EstimateOptions, FitOptions
from widecov.estimation.outputs.structure import Structure
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.prepare import Intake, Prospect, take_in
from widecov.estimation.treatments import against_p_values
from widecov.estimation.use import outputs_of
from widecov.estimation.warnings import about_fit
from widecov.estimation.warnings.about_dependence import DependenceCheck
from widecov.formats.base import Result
from widecov.runtime.guard import UNGUARDED, Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table

_SMALL_SIDE = 256  # BLAS threads only slow such matrices down, however many steps there are


def one_thread_if_small(tables: dict[str, Table]) -> contextlib.AbstractContextManager[None]:
    is_small = all(max(table.values.shape) <= _SMALL_SIDE for table in tables.values())
    return blas_threads() if is_small else contextlib.nullcontext()


def estimate(
    tables: dict[str, Table], options: EstimateOptions, guard: Guard, *, as_text: bool = False
) -> Result:
    """Both steps at once. `as_text` says how the caller will write the result, for its cost."""
    wanted = Wanted.of(options, as_text=as_text)
    wanted.check(tables)
    with one_thread_if_small(tables):
        fitted, rows = fit_for_use(tables, options, guard, wanted)
        return outputs_of(fitted, wanted, rows, guard)


_UNCALIBRATED = Refusal(
    "refit_needed",
    "This model has none of the held-out distances that `p_value` needs: they would have taken it "
    "over one of the server's limits, or an earlier release accepted it. It needs refitting.",
)


@dataclass(frozen=True)
class Effort:
    """How much a fit that is to be stored may do. The server settles it, and a worker obeys."""

    economy: int = 0  # which of `Method.fallbacks`
    calibrates: bool = True


def fit(tables: dict[str, Table], options: FitOptions, guard: Guard = UNGUARDED) -> Fitted:
    """`tables` holds `data` (n × p) and perhaps `truth` (p × p), and is emptied."""
    return fit_for_use(tables, options, guard, Wanted(()))[0]


def fit_for_use(
    tables: dict[str, Table],
    options: FitOptions,
    guard: Guard,
    wanted: Wanted,
    selection: Selection | None = None,
) -> tuple[Fitted, Rows]:
    """Also admits the cost of the use that is to follow, and matches the rows that it will need."""
    method, truth = options.build(), "truth" in tables

    def cost_for(prospect: Prospect) -> Cost:
        nonlocal method
        method, (n, p) = suited_to(method, prospect.data), prospect.data.fitted_shape
        ways = (method.substitute(p) or method if "factors" in wanted else method).fallbacks(p)
        if not costs.matter(guard):
            method = ways[0]
            return Cost()

        def cost_of(way: Method) -> Cost:
            cost = costs.fitting([way], n, p, truth=truth)
            if "p_value" in wanted:
                cost += costs.calibrating(way, prospect.data, options)
            structure = Structure.of(way, n, p, standardize=options.standardize)
            return cost + structure.using(wanted, prospect.variables, prospect.rows)

        method = first_allowed(ways, lambda way: guard.allows(cost_of(way) + prospect.held))
        return cost_of(method)

    whole = "whitened" in wanted
    *held, intake = take_in(
        tables, options, guard, cost_for, whole_points=whole, selection=selection
    )
    # Many small fits gain nothing by threads, and their last digits would depend on the load.
    refits = costs.calibrating(method, held[0], options) if "p_value" in wanted else Cost()
    with blas_threads(intake.operations - refits.operations), guard.stage("fit"):
        return _fitted(method, held, intake, options, "p_value" in wanted), intake.rows


def fit_to_store(tables: dict[str, Table], options: FitOptions, effort: Effort) -> Fitted:
    """Ready for any output, since the samples will be gone when one is asked for."""
    *held, intake = take_in(tables, options, UNGUARDED, lambda prospect: Cost())
    p = held[0].values.shape[1]
    method = fallback_at(suited_to(options.build(), held[0]), effort.economy, p)

    lack = None if effort.calibrates else _UNCALIBRATED
    if cause := against_p_values(options):
        lack = Refusal("invalid_option", cause)

    def ready(way: Method, data: list[Dataset]) -> Fitted:
        fitted = _fitted(way, data, intake, options, calibrates=lack is None)
        return replace(fitted, calibration=lack) if lack else fitted

    with UNGUARDED.stage("fit"):
        if not (stand_in := method.substitute(p)):
            return ready(method, held)
        fitted = ready(method, held.copy())
        return (
            fitted if fitted.form.has_factors else replace(fitted, stand_in=ready(stand_in, held))
        )


Way = TypeVar("Way")


def first_allowed(ways: Sequence[Way], is_allowed: Callable[[Way], bool]) -> Way:
    """Or else the last and cheapest, so that a refusal gives the least that would be needed."""
    return next((way for way in ways[:-1] if is_allowed(way)), ways[-1])


def _fitted(
    method: Method, held: list[Dataset], intake: Intake, options: FitOptions, calibrates: bool
) -> Fitted:
    """Takes the data out of their list, so that they can be freed before the fit."""
    treatments, data = options.treatments.for_method(method), held.pop()
    sample, dependence_check = to_sample(data, treatments), DependenceCheck.of(data, treatments)
    if calibrates:
        held.append(data)
    del data
    estimate = method.estimate(sample)
    with blamed_on_method(method):
        diagonal = require_no_nan(estimate.form.rough_diagonal())
    figures, scaled_condition = about_fit.figures(estimate.form, diagonal, sample)
    summary: dict[str, Any] = {"method": method.name, "parameters": estimate.parameters}
    summary |= intake.summary(sample, dependence_check) | {"diagnostics": figures}
    kept, known = intake.variables.kept, {notice.code for notice in estimate.notices}
    kept = kept.of_parts() if intake.variables.is_complex else kept
    found = about_fit.notices(method, estimate.form, diagonal, sample, kept)
    summary["warnings"] += [*estimate.notices, *(n for n in found if n.code not in known)]
    summary["warnings"] += about_fit.ill_conditioned(scaled_condition)
    if sample.population is not None:
        summary["losses"] = all_losses(estimate.form, sample.population, sample.parts)
    # The other regressors stand for directions that the rows had lost, and points have none.
    count = intake.variables.regressors
    effects = sample.effects.leading(count) if sample.effects and count else None
    structure = Structure.of(method, len(sample.values), sample.p, standardize=options.standardize)
    fitted = Fitted(
        estimate.form, sample.mean, intake.variables, structure, scaled_condition, summary, effects
    )
    fitted = periods.summed(fitted, options.periods)
    if not calibrates:
        return fitted
    scale_reference = ScaleReference.of(estimate.form, sample) if method.has_erratic_scale else None
    del sample
    try:
        calibration = calibrated(
            estimate.settled or method, held.pop(), treatments, scale_reference
        )
        return replace(fitted, calibration=calibration)
    except UnusableError as error:
        why = error.detail
        why = (
            why
            if "`p_value`" in why
            else f"`p_value` needs fits to fewer samples, and one failed. {why}"
        )
        return replace(fitted, calibration=Refusal(error.code, why))
