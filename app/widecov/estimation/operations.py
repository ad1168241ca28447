"""Estimate, compare and loss, each from tables and options to a reply."""

from dataclasses import asdict
from typing import Any

from widecov.core import comparison
from widecov.core.estimators import METHODS
from widecov.core.losses import all_losses
from widecov.core.selection import FOLDS
from widecov.estimation import costs
from widecov.estimation.alignment import Alignment, Variables
from widecov.estimation.choice import MethodChoice
from widecov.estimation.cleaning import numeric_markers, observations, with_names
from widecov.estimation.fitting import fit_for_use
from widecov.estimation.options import CompareOptions, EstimateOptions, LossOptions
from widecov.estimation.preparation import prepare_tables
from widecov.estimation.using import read_outputs, require_arrays
from widecov.formats.base import Result
from widecov.guard import Cost, Guard
from widecov.tables.table import Table
from widecov.threads import blas_threads

DEFAULT_OUTPUTS = ("covariance", "precision")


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
        align = Alignment(Variables(variables, variables), numeric_markers(options))
        forms = [align.covariance(tables[name], name) for name in ("estimate", "truth")]
        losses = all_losses(*forms)
    return {"n_variables": forms[0].size, "losses": losses, "warnings": align.notices}


def compare(tables: dict[str, Table], options: CompareOptions, guard: Guard) -> dict[str, Any]:
    truth = "truth" in tables
    runnable = [name for name, method in METHODS.items() if truth or not method.needs_truth]
    choices = [
        choice
        if "standardize" in choice.model_fields_set
        else choice.model_copy(update={"standardize": options.standardize})
        for choice in options.methods or [MethodChoice(method=name) for name in runnable]
    ]
    entries = [(choice.build(), choice.standardize) for choice in choices]

    def cost_for(n: int, p: int) -> Cost:
        return costs.fitting([method for method, _ in entries], n, p, fits=FOLDS + 1, truth=truth)

    prepared = prepare_tables(tables, options, guard, cost_for=cost_for)
    with blas_threads(prepared.operations), guard.stage("fit"):
        standings = comparison.compare(entries, prepared.sample)
        summary = prepared.summary()
    rows = [
        {"method": c.method, "label": c.label, "standardize": c.standardize, **asdict(standing)}
        for c, standing in zip(choices, standings, strict=True)
    ]
    rows.sort(key=lambda row: (bool(row["error"]), -(row["log_likelihood"] or 0)))
    ranked = [{"rank": None if row["error"] else i, **row} for i, row in enumerate(rows, 1)]
    return {**summary, "results": ranked}
