"""Estimate and loss, each from tables and options to a reply."""

from typing import Any

from widecov.core.losses import all_losses
from widecov.estimation import costs
from widecov.estimation.alignment import Alignment, Variables
from widecov.estimation.cleaning import numeric_markers, observations, with_names
from widecov.estimation.fitting import fit_for_use
from widecov.estimation.options import EstimateOptions, LossOptions
from widecov.estimation.using import read_outputs, require_arrays
from widecov.formats.base import Result
from widecov.guard import Cost, Guard
from widecov.output_facts import DEFAULT_OUTPUTS
from widecov.tables.table import Table
from widecov.threads import blas_threads


def estimate(
    tables: dict[str, Table], options: EstimateOptions, guard: Guard, *, as_text: bool = False
) -> Result:
    """Both steps at once. `as_text` says how the caller will write the result, for its cost."""
    wanted = list(dict.fromkeys(DEFAULT_OUTPUTS if options.outputs is None else options.outputs))
    require_arrays(wanted, tables)
    cells = costs.row_cells(tables)
    fitted, rows = fit_for_use(
        tables, options, guard, lambda structure: structure.using(wanted, cells, as_text=as_text)
    )
    return read_outputs(fitted, wanted, rows, guard)


def loss(tables: dict[str, Table], options: LossOptions, guard: Guard) -> dict[str, Any]:
    cost = costs.factorising(max(size for table in tables.values() for size in table.values.shape))
    guard.admit(cost + Cost(memory=cost.memory))
    with blas_threads(cost.operations), guard.stage("outputs"):
        variables = with_names(observations(tables["estimate"]), options.variables).variables
        align = Alignment(Variables(variables, variables, numeric_markers(options)))
        forms = [align.covariance(tables[name], name) for name in ("estimate", "truth")]
        losses = all_losses(*forms)
    return {"n_variables": forms[0].size, "losses": losses, "warnings": align.notices}
