"""Computing the wanted outputs from a fit, whether it was just made or is a stored model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from widecov.core.estimators.blend.method import OVER_A_LIMIT, replaced_notice
from widecov.errors import ConflictError, UnusableError
from widecov.estimation import costs
from widecov.estimation.fitted import Fitted, Refusal
from widecov.estimation.inputs.alignment import Alignment, Rows
from widecov.estimation.outputs import effects
from widecov.estimation.outputs.compute import compute, query_of
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.prepare import costs_matter
from widecov.estimation.warnings import about_held_out, about_points
from widecov.formats.base import Result
from widecov.runtime.guard import UNGUARDED, Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.arrays import COVARIATES
from widecov.vocabulary.outputs import ERROR_BARS
from widecov.vocabulary.warnings import FitWarning

_REFIT_NEEDED = "refit_needed"


def use(
    fitted: Fitted, wanted: Wanted, tables: Mapping[str, Table], guard: Guard = UNGUARDED
) -> Result:
    """Compute outputs from a fit that was made earlier, if the guard admits their cost.

    `tables` holds `points` and `rhs` (each k × p), as far as the wanted outputs need them.
    """
    wanted.check(tables)
    with guard.stage("prepare"):
        variables = fitted.variables
        guard.claim(costs.aligning(tables, variables.regressors).memory)
        rows = Alignment(variables).rows(tables, whole=wanted.needs_whole_points)
        wanted.check_against(variables, rows)
        held = costs.holding(tables) + costs.point_regressors(tables, variables.regressors)

        def cost_of(which: Fitted) -> Cost:
            return which.cost_of(wanted, rows) + held

        if other := fitted.substitute:
            if "factors" in wanted:
                fitted = other
            elif not guard.allows(cost_of(fitted)) and guard.allows(cost_of(other)):
                fitted = _as_fallback(other)
        guard.admit(cost := cost_of(fitted))
    return outputs_of(fitted, wanted, rows, guard, cost)


def _as_fallback(substitute: Fitted) -> Fitted:
    """Return the cheaper fit stored beside a wide `blend`, warning that a limit forced its use."""
    code, selected = FitWarning.BLEND_REPLACED.code, substitute.summary["parameters"]["selected"]
    notices = [notice for notice in substitute.summary["warnings"] if notice.code != code]
    notices.append(replaced_notice(OVER_A_LIMIT, selected))
    return replace(substitute, summary=substitute.summary | {"warnings": notices})


def outputs_of(
    fitted: Fitted, wanted: Wanted, rows: Rows, guard: Guard, cost: Cost | None = None
) -> Result:
    """Compute the wanted outputs, whose `cost` has been admitted, and return the whole reply."""
    _require_what_is_kept(fitted, wanted)
    if fitted.periods and rows.regressors is not None:
        raise UnusableError(
            "invalid_option",
            "Under `periods` a point is a sum of samples, which has no one value of the "
            "`covariates`. To score `points`, fit without `periods`.",
        )
    variables, summary = fitted.variables, {**fitted.summary, "mean": fitted.reply_mean}
    cost = cost or (fitted.cost_of(wanted, rows) if costs_matter(guard) else Cost())
    chosen = wanted.chosen(variables.kept)
    with blas_threads(cost.operations), guard.stage("outputs"):
        if "p_value" in wanted and (known := fitted.training_rows):
            rows = replace(rows, training_places=known.find(rows.values["points"], rows.regressors))
        query = query_of(fitted, wanted, rows, chosen)
        arrays: dict[str, Any] = {name: compute(name, query) for name in wanted.outputs}
        found = about_points.notices(fitted, wanted, rows)
        found += about_held_out.notices(fitted, wanted, rows, arrays.get("p_value"))
    labels = rows.labels
    if "effects" in wanted and fitted.confounded is not None:
        found += effects.notices(variables.covariates, fitted.confounded)
        labels = labels | {COVARIATES: effects.labels_of(variables.covariates)}
    summary["warnings"] = [*summary["warnings"], *rows.notices, *found]
    # So that the vectors of unnamed variables can be matched with the places that `links` gives.
    is_cut = not variables.kept.names and len(variables.kept.numbers) < len(variables.sent.numbers)
    if chosen is None and is_cut and ("links" in wanted or "components" in wanted):
        chosen = np.arange(len(variables.kept.numbers))
    if chosen is not None:
        summary |= {"variables": variables.kept.only(chosen).names, "mean": summary["mean"][chosen]}
        summary["subset"] = variables.places(chosen).tolist()
    if labels:
        summary["row_labels"] = labels
    return Result(summary, arrays)


def _require_what_is_kept(fitted: Fitted, wanted: Wanted) -> None:
    """Refuse an output for which the fit has kept a refusal, or an earlier release nothing."""
    needs = {"p_value": fitted.calibration, "effects": fitted.confounded}
    for name, kept in (needs | dict.fromkeys(ERROR_BARS, fitted.error_bars)).items():
        if name in wanted and kept is None:
            raise ConflictError(
                _REFIT_NEEDED,
                f"An earlier release fitted this model, and did not keep what `{name}` needs. It "
                "needs refitting for this output, and still gives every output that it gave.",
            )
        if name in wanted and isinstance(kept, Refusal):
            kind = ConflictError if kept.code == _REFIT_NEEDED else UnusableError
            raise kind(kept.code, kept.detail)
