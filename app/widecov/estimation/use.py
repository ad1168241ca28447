"""Computing the wanted outputs from a fit, whether it was just made or is a stored model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from widecov.core.estimators.blend.method import OVER_A_LIMIT, replaced_notice
from widecov.errors import ConflictError, UnusableError
from widecov.estimation import costs
from widecov.estimation.fitted import Fitted, Refusal
from widecov.estimation.inputs.alignment import Alignment, Rows
from widecov.estimation.outputs.compute import compute, query_of
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.prepare import costs_matter
from widecov.estimation.warnings import about_points
from widecov.formats.base import Result
from widecov.runtime.guard import UNGUARDED, Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FitWarning

_FROM_EARLIER_RELEASE = Refusal(
    "refit_needed",
    "An earlier release fitted this model, and kept none of the held-out distances that `p_value` "
    "needs. It needs refitting for this output; all the others work as it is.",
)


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
        held = costs.holding(tables) + costs.point_regressors(tables, variables.regressors)

        def cost_of(which: Fitted) -> Cost:
            return which.structure.cost_of_outputs(wanted, variables, rows) + held

        if other := fitted.substitute:
            if "factors" in wanted:
                fitted = other
            elif not guard.allows(cost_of(fitted)) and guard.allows(cost_of(other)):
                fitted = _as_fallback(other)
        guard.admit(cost_of(fitted))
    return outputs_of(fitted, wanted, rows, guard)


def _as_fallback(substitute: Fitted) -> Fitted:
    """Return the cheaper fit stored beside a wide `blend`, warning that a limit forced its use."""
    code, selected = FitWarning.BLEND_REPLACED.code, substitute.summary["parameters"]["selected"]
    notices = [notice for notice in substitute.summary["warnings"] if notice.code != code]
    notices.append(replaced_notice(OVER_A_LIMIT, selected))
    return replace(substitute, summary=substitute.summary | {"warnings": notices})


def outputs_of(fitted: Fitted, wanted: Wanted, rows: Rows, guard: Guard) -> Result:
    """Compute the wanted outputs, whose cost has been admitted, and return the whole reply."""
    if "p_value" in wanted and isinstance(
        lack := fitted.calibration or _FROM_EARLIER_RELEASE, Refusal
    ):
        kind = ConflictError if lack.code == _FROM_EARLIER_RELEASE.code else UnusableError
        raise kind(lack.code, lack.detail)
    if fitted.periods and rows.regressors is not None:
        raise UnusableError(
            "invalid_option",
            "Under `periods` a point is a sum of samples, which has no one value of the "
            "`covariates`. To score `points`, fit without `periods`.",
        )
    variables, summary = fitted.variables, {**fitted.summary, "mean": fitted.reply_mean}
    cost = (
        fitted.structure.cost_of_outputs(wanted, variables, rows) if costs_matter(guard) else Cost()
    )
    chosen = wanted.chosen(variables.kept)
    with blas_threads(cost.operations), guard.stage("outputs"):
        query = query_of(fitted, wanted, rows, chosen)
        arrays = {name: compute(name, query) for name in wanted.outputs}
        point_warnings = about_points.notices(fitted, wanted, rows)
    summary["warnings"] = [*summary["warnings"], *rows.notices, *point_warnings]
    # So that the vectors of unnamed variables can be matched with the places that `links` gives.
    is_cut = not variables.kept.names and len(variables.kept.numbers) < len(variables.sent.numbers)
    if chosen is None and is_cut and ("links" in wanted or "components" in wanted):
        chosen = np.arange(len(variables.kept.numbers))
    if chosen is not None:
        summary |= {"variables": variables.kept.only(chosen).names, "mean": summary["mean"][chosen]}
        summary["subset"] = variables.places(chosen).tolist()
    if rows.labels:
        summary["row_labels"] = rows.labels
    return Result(summary, arrays)
