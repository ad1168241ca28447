"""The losses of one matrix against another."""

from typing import Any

from widecov.core.losses import all_losses
from widecov.estimation import costs
from widecov.estimation.inputs.alignment import Alignment, Variables
from widecov.estimation.inputs.selection import dataset_of, numeric_markers, with_names
from widecov.estimation.options.requests import LossOptions
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table


def losses_of(tables: dict[str, Table], options: LossOptions, guard: Guard) -> dict[str, Any]:
    is_complex = any(table.is_complex for table in tables.values())
    sides = (size for table in tables.values() for size in table.values.shape)
    cost = costs.factorising(max(sides) * (parts := 1 + is_complex))
    guard.admit(cost + Cost(memory=cost.memory))
    with blas_threads(cost.operations), guard.stage("outputs"):
        variables = with_names(dataset_of(tables["estimate"]), options.variables).variables
        align = Alignment(Variables(variables, variables, numeric_markers(options), (), is_complex))
        forms = [align.covariance(tables[name], name) for name in ("estimate", "truth")]
        losses = all_losses(forms[0], forms[1], parts)
    reply = {"n_variables": forms[0].size // parts, "losses": losses, "warnings": align.notices}
    return reply | ({"complex": True} if is_complex else {})
