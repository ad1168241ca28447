"""Answering a request for the losses, such as Stein's, of one covariance against the true one."""

from typing import Any

from widecov.core.losses import all_losses
from widecov.core.number_fields import field_of
from widecov.estimation import costs
from widecov.estimation.inputs.alignment import Alignment, Variables
from widecov.estimation.inputs.selection import dataset_of, numeric_markers, with_names
from widecov.estimation.options.requests import LossOptions
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table


def losses_of(tables: dict[str, Table], options: LossOptions, guard: Guard) -> dict[str, Any]:
    """Return every loss of `tables["estimate"]` against `tables["truth"]`, as a reply's fields."""
    field = field_of(*(table.values for table in tables.values()))
    sides = (size for table in tables.values() for size in table.values.shape)
    cost = costs.factorising(p := max(sides) * field.parts)
    guard.admit(
        cost
        + Cost(costs.handling(p, p), cost.memory + costs.left_with_allocator(p * p))
        + costs.holding(tables)
    )
    with blas_threads(cost.operations), guard.stage("outputs"):
        variables = with_names(dataset_of(tables["estimate"]), options.variables).variables
        align = Alignment(Variables(variables, variables, numeric_markers(options), (), field))
        forms = [align.covariance(tables[name], name) for name in ("estimate", "truth")]
        losses = all_losses(forms[0], forms[1], field.parts)
    reply = {
        "n_variables": forms[0].size // field.parts,
        "losses": losses,
        "warnings": align.notices,
    }
    return reply | field.reply_fields
