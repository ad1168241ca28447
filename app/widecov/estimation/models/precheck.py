"""Checking a fit that another process will make."""

import sys
from dataclasses import dataclass, replace
from typing import Any

from widecov.core import calibration
from widecov.core.method import Method, fallback_at, suited_to
from widecov.core.treatments.pipeline import to_sample
from widecov.estimation import costs
from widecov.estimation.fit import Effort, first_allowed
from widecov.estimation.inputs.alignment import Variables
from widecov.estimation.inputs.intake import Prospect, take_in
from widecov.estimation.options import conflicts
from widecov.estimation.options.requests import FitOptions
from widecov.runtime.guard import Cost, Guard
from widecov.tables.table import Table


@dataclass(frozen=True)
class Plan:
    outline: dict[str, Any]
    operations: float
    memory: int  # of the worker and the server together, at most
    form_bytes: int  # at most
    effort: Effort


def plan(
    tables: dict[str, Table], options: FitOptions, guard: Guard, room: int = sys.maxsize
) -> Plan:
    """Refuses whatever can be refused with no fit, and admits the cost of storing `tables`.

    The effort is the greatest that the limits allow, and whose form fits into `room` bytes.
    """
    method, truth, planned = options.build(), "truth" in tables, list[Plan]()

    def cost_for(prospect: Prospect) -> Cost:
        n, p = prospect.data.fitted_shape
        levels = range(len(suited_to(method, prospect.data).fallbacks(p)))
        calibrating = (False,) if conflicts.against_p_values(options) else (True, False)
        efforts = [Effort(level, calibrates) for calibrates in calibrating for level in levels]
        ways = [_priced(effort, options, prospect, truth) for effort in efforts]
        chosen, whole = first_allowed(
            ways,
            lambda way: (
                way[0].form_bytes <= room and guard.allows(replace(way[1], memory=way[0].memory))
            ),
        )
        guard.check(whole)
        planned.append(chosen)
        own = Cost(200.0 * n * p, 8 * n * p + 2 * costs.holding(tables).memory)
        return own + costs.factorising(p) if truth else own

    data, _ = take_in(dict(tables), options, guard, cost_for)
    if options.missing != "impute" or not data.has_gaps:
        with guard.stage("prepare"):
            sample = to_sample(data, replace(options.treatments, robust=False))
            if method.needs_truth:
                sample.truth  # noqa: B018  (it refuses if there is none)
    return planned[0]


def _priced(
    effort: Effort, options: FitOptions, prospect: Prospect, truth: bool
) -> tuple[Plan, Cost]:
    """Also the cost that the limits are held against."""
    n, p = prospect.data.fitted_shape
    method = fallback_at(suited_to(options.build(), prospect.data), effort.economy, p)
    methods = [each for each in (method, method.substitute(p)) if each]
    whole = costs.fitting(methods, n, p, truth=truth) + prospect.held
    form_bytes = sum(_form_bytes(each, n, p, prospect.variables) for each in methods)
    if effort.calibrates:
        each = [costs.calibrating(each, prospect.data, options) for each in methods]
        whole += Cost(sum(cost.operations for cost in each), max(cost.memory for cost in each))
        rows, regressors = min(n, calibration.MOST_ROWS + 10), prospect.variables.regressors
        form_bytes += len(methods) * (80 * rows + 8 * (regressors + 2) ** 2 + 2**12)
    # At the end the worker holds the form and its bytes, and the server a copy of those.
    memory = max(whole.memory, 3 * form_bytes)
    parts = prospect.data.parts
    count = options.n_samples or n // parts
    outline = {"method": method.name, "n_samples": count, "n_variables": p // parts}
    return Plan(outline, whole.operations, memory, form_bytes, effort), whole


def _form_bytes(method: Method, n: int, p: int, variables: Variables) -> int:
    price = method.price(n, p)
    rank = price.form_rank + variables.regressors
    names = sum(len(name.encode()) + 8 for name in variables.sent.names or ())
    for each in variables.covariates:
        names += sum(len(text.encode()) + 40 for text in (each.name or "", *(each.levels or ())))
    return 8 * p * (rank + 8) * (1 + bool(price.dense_matrices)) + 6 * names + 2**15
