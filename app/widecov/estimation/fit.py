"""A fit from top to bottom: prepare, plan, run, and then read the outputs.

The data have one owner at a time, so that no copy outlives its use:

1. The caller's dict of tables, which `prepare` empties.
2. `Prepared`, until `_fit_method` releases them: as soon as the Sample is made, unless folds of
   held-out rows or a second method will need them.
3. The `Sample`, a treated copy, which ends with the fit. The `Fitted` that is left holds no rows.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from widecov.core.breakdown import require_no_nan
from widecov.core.estimators.blend.report import not_blended
from widecov.core.held_out.measuring import CrossValidation, TooFewRowsError, WholeFit
from widecov.core.losses import all_losses
from widecov.core.method import Estimate, Method, blamed_on_method, knowledge_given_to
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample
from widecov.core.treatments.pipeline import Recipe, to_sample
from widecov.errors import UnusableError
from widecov.estimation.fitted import Fitted, Refusal
from widecov.estimation.inputs.alignment import Rows
from widecov.estimation.inputs.selection import Selection
from widecov.estimation.options.requests import EstimateOptions, FitOptions
from widecov.estimation.outputs.structure import Structure
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.plan import Effort, Plan, plan_at, plan_fit
from widecov.estimation.prepare import DataReport, Prepared, examine, prepare
from widecov.estimation.use import outputs_of
from widecov.estimation.warnings import about_fit
from widecov.estimation.warnings.about_dependence import DependenceCheck
from widecov.formats.base import Result
from widecov.runtime.guard import UNGUARDED, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.outputs import EACH_ERROR_BAR

_SMALL_SIDE = 256  # BLAS threads only slow such matrices down, however many steps there are
_NO_OUTPUTS = Wanted(())
_Result = TypeVar("_Result")


def estimate(
    tables: dict[str, Table], options: EstimateOptions, guard: Guard, *, as_text: bool = False
) -> Result:
    """Answer one request: fit the method, and compute the outputs that the options ask for.

    `as_text` says that the caller will write the result as text, which costs more memory.
    """
    wanted = Wanted.of(options, as_text=as_text)
    wanted.check(tables)
    with one_thread_if_small(tables):
        fitted, rows = fit(tables, options, wanted, guard)
        return outputs_of(fitted, wanted, rows, guard)


def fit_to_store(tables: dict[str, Table], options: FitOptions, effort: Effort) -> Fitted:
    """Fit a model that is ready for any output, since its samples will be gone by then."""
    with blas_threads():  # one thread, so that no digit depends on the process that fits it
        return fit(tables, options, None, effort=effort)[0]


def fit(
    tables: dict[str, Table],
    options: FitOptions,
    wanted: Wanted | None = _NO_OUTPUTS,
    guard: Guard = UNGUARDED,
    *,
    effort: Effort | None = None,
    selection: Selection | None = None,
) -> tuple[Fitted, Rows]:
    """Fit the options' method to `tables["data"]` (n × p), and leave `tables` empty.

    Args:
        wanted: The outputs that will be read from the fit, or None if it is to be stored.
        guard: It admits or refuses the cost of the fit and those outputs, before either begins.
        effort: What another process has planned, for a stored fit or a batch's problem.
        selection: The rows of a batch's problem.

    Returns:
        The fit, and the request's `points` and `rhs` in the order of its variables.
    """
    method, whole_points = options.build(), wanted is not None and wanted.needs_whole_points
    with guard.stage("prepare"):
        prepared = prepare(tables, options, guard, whole_points=whole_points, selection=selection)
        if effort:
            plan = plan_at(effort, method, prepared, wanted)
        else:
            plan = plan_fit(method, prepared, wanted, lambda plan: guard.allows(plan.cost))
        guard.admit(plan.cost)
        report = examine(prepared, plan.cost)
    # The folds' many small fits gain nothing by threads, and their digits would depend on the load.
    with blas_threads(plan.arithmetic - plan.fold_operations), guard.stage("fit"):
        return run(plan, prepared, report), prepared.rows


def run(plan: Plan, prepared: Prepared, report: DataReport) -> Fitted:
    """Fit the planned method; and if its estimate has no `factors`, the substitute that has."""
    fitted = _fit_method(plan.method, plan, prepared, report)
    if plan.substitute and not fitted.form.has_factors:
        return replace(fitted, substitute=_fit_method(plan.substitute, plan, prepared, report))
    return fitted


def _fit_method(method: Method, plan: Plan, prepared: Prepared, report: DataReport) -> Fitted:
    """Treat the data, fit one method, describe the estimate, and hold rows out if so planned."""
    options, recipe = prepared.options, prepared.options.recipe.for_method(method)
    sample = to_sample(prepared.data, recipe)
    dependence_check = DependenceCheck.of(prepared.data, recipe)
    if not plan.effort.holds_rows_out and method is plan.methods[-1]:
        prepared.release_data()

    estimate = method.estimate(sample)
    unused = (name for name in report.knowledge if name not in knowledge_given_to(method))
    estimate = replace(estimate, notices=(*estimate.notices, *map(not_blended, unused)))
    fitted = _described(method, estimate, sample, report, dependence_check, options.standardize)
    if plan.p_value_refusal or plan.error_bar_refusal:
        fitted = replace(
            fitted, calibration=plan.p_value_refusal, error_bars=plan.error_bar_refusal
        )
    if plan.effort.holds_rows_out:
        whole = WholeFit.of(method, estimate, sample)
        del sample  # each fold makes its own
        fitted = _with_held_out_rows(fitted, whole, prepared.data, recipe, plan.effort)
    return fitted.summed_over(options.periods)


def _described(
    method: Method,
    estimate: Estimate,
    sample: Sample,
    report: DataReport,
    dependence_check: DependenceCheck,
    standardize: bool,
) -> Fitted:
    """Return the estimate with the fields of its reply: diagnostics, warnings and losses."""
    form, variables = estimate.form, report.variables
    with blamed_on_method(method):
        diagonal = require_no_nan(form.approximate_diagonal())
    diagnostics, scaled_condition = about_fit.diagnostics(form, diagonal, sample)
    summary = {
        "method": method.name,
        "parameters": estimate.parameters,
        **report.reply_fields(sample, dependence_check, estimate.parameters),
        "diagnostics": diagnostics,
    }
    columns = variables.field.split_axis(variables.kept)
    found = about_fit.notices(method, estimate, diagonal, sample, columns)
    reported = {notice.code for notice in estimate.notices}
    summary["warnings"] += [*estimate.notices, *(n for n in found if n.code not in reported)]
    summary["warnings"] += about_fit.ill_conditioned(scaled_condition, method.name)
    if sample.population is not None:
        summary["losses"] = all_losses(form, sample.population, sample.parts)
    # The other regressors stand for directions that the rows had lost, and points have none.
    count = variables.regressors
    effects = sample.effects.leading(count) if sample.effects and count else None
    structure = Structure.of(method, len(sample.values), sample.p, standardize=standardize)
    return Fitted(
        form,
        sample.mean,
        variables,
        structure,
        scaled_condition,
        summary,
        effects,
        confounded=report.confounded,
    )


def _with_held_out_rows(
    fitted: Fitted, whole: WholeFit, data: Dataset, recipe: Recipe, effort: Effort
) -> Fitted:
    """Return the fit with what `p_value` and the error bars need, as far as `effort` asks.

    Where either cannot be had, the fit keeps the error to give when that output is asked for.
    """
    folds = _tried(
        lambda: CrossValidation(
            whole, data, recipe, distances=effort.calibrates, errors=effort.measures_errors
        )
    )
    if effort.measures_errors:
        bars = folds if isinstance(folds, UnusableError) else _tried(folds.error_bars)
        if isinstance(bars, UnusableError):
            fitted = replace(fitted, error_bars=_refusal(bars, EACH_ERROR_BAR, "Send more."))
        else:
            fitted = replace(fitted, error_bars=bars)
    if not effort.calibrates:
        return fitted
    found = folds if isinstance(folds, UnusableError) else _tried(folds.calibration)
    if isinstance(found, UnusableError):
        remedy = "Send more, or ask for `mahalanobis`."
        return replace(fitted, calibration=_refusal(found, "`p_value`", remedy))
    return replace(fitted, calibration=found[0], training_rows=found[1])


def _tried(work: Callable[[], _Result]) -> _Result | UnusableError:
    """Return the result of `work`, or the error by which it found the data unusable."""
    try:
        return work()
    except UnusableError as error:
        return error.with_traceback(None)  # or it would keep a fold's arrays


def _refusal(error: UnusableError, output: str, if_too_few: str) -> Refusal:
    """Return the refusal of an `output` whose folds met this error."""
    if isinstance(error, TooFewRowsError):
        return Refusal(error.code, f"{output} {error.detail} {if_too_few}")
    cause = f"{output} needs fits to fewer samples, and one failed. {error.detail}"
    return Refusal(error.code, cause)


def one_thread_if_small(tables: dict[str, Table]) -> contextlib.AbstractContextManager[None]:
    """Return a context that keeps BLAS on one thread if every table is small."""
    is_small = all(max(table.values.shape) <= _SMALL_SIDE for table in tables.values())
    return blas_threads() if is_small else contextlib.nullcontext()
