"""Checking a fit that another process will make."""

from dataclasses import dataclass, replace
from typing import Any

from widecov.core.samples.dataset import Dataset
from widecov.core.treatments.pipeline import to_sample
from widecov.estimation import costs
from widecov.estimation.inputs.intake import take_in
from widecov.estimation.options.requests import FitOptions
from widecov.runtime.guard import Cost, Guard
from widecov.tables.table import Table


@dataclass(frozen=True)
class Plan:
    outline: dict[str, Any]
    operations: float
    memory: int  # of the worker and the server together, at most
    form_bytes: int  # at most


def plan(tables: dict[str, Table], options: FitOptions, guard: Guard) -> Plan:
    """Refuses whatever can be refused with no fit, and admits the cost of storing `tables`."""
    method, truth, whole = options.build(), "truth" in tables, Cost()

    def cost_for(data: Dataset) -> Cost:
        nonlocal whole
        method.check_weights(data.weights)
        n, p = data.values.shape
        whole = costs.fitting([method], n, p, truth=truth) + costs.treating(data, options)
        whole += costs.holding(tables)
        guard.check(whole)
        own = Cost(200.0 * n * p, 8 * n * p + 2 * costs.holding(tables).memory)
        return own + costs.factorising(p) if truth else own

    data, intake = take_in(dict(tables), options, guard, cost_for)
    if options.missing != "impute" or not data.has_gaps:
        with guard.stage("prepare"):
            sample = to_sample(data, replace(options.treatments, robust=False))
            if method.needs_truth:
                sample.truth  # noqa: B018  (it refuses if there is none)
    n, p = data.values.shape
    rank = costs.Structure.of(method, n, p, standardize=options.standardize).rank
    names = sum(len(name.encode()) + 8 for name in intake.variables.sent.names or ())
    for each in intake.variables.covariates:
        names += sum(len(text.encode()) + 40 for text in (each.name or "", *(each.levels or ())))
        rank += each.width
    form_bytes = 8 * p * (rank + 8) * (1 + bool(method.dense_matrices(p))) + 6 * names + 2**15
    outline = {key: intake.facts[key] for key in ("n_samples", "n_variables")}
    # At the end the worker holds the form and its bytes, and the server a copy of those.
    memory = max(whole.memory, 3 * form_bytes)
    return Plan({"method": method.name, **outline}, whole.operations, memory, form_bytes)
