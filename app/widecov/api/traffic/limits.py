"""Whether the settings allow a request's cost, or a study's."""

import math

from widecov.errors import LimitError
from widecov.runtime.guard import Cost
from widecov.runtime.settings import Settings
from widecov.simulation.spec import SimulationSpec


def _require(
    value: float, settings: Settings, setting: str, code: str, what: str, remedy: str
) -> None:
    if value > (limit := getattr(settings, setting)):
        shown = [
            f"{x:,}" if isinstance(x, int) and x < 1e15 else f"{x:.1e}" for x in (value, limit)
        ]
        raise LimitError(
            code,
            f"{what} is {shown[0]}, over the limit of {shown[1]} (WIDECOV_{setting.upper()}). "
            f"{remedy}",
        )


def check_cost(cost: Cost, settings: Settings) -> None:
    what = "The number of variables (a complex one counts twice) for a dense p × p matrix"
    remedy = "Ask for a `subset`, or for outputs such as links, components or factors"
    code = "too_many_variables"
    _require(cost.dense_variables, settings, "max_dense_variables", code, what, f"{remedy}.")
    what, remedy = f"{what} in JSON or CSV", f"{remedy}, or for format=npz."
    _require(cost.text_variables, settings, "max_json_variables", code, what, remedy)
    what = "The work of this request, in operations,"
    remedy = "Send less, use a binary format, or choose a cheaper method."
    _require(cost.operations, settings, "max_request_operations", "too_much_work", what, remedy)


def check_study(spec: SimulationSpec, settings: Settings) -> None:
    grid, fewer = spec.grid(), "Split the study, or make it smaller."
    for value, setting, what in (
        (max(grid["p"]), "max_simulation_variables", "`p`"),
        (max(grid["n"]), "max_simulation_samples", "`n`"),
        (spec.trials, "max_simulation_trials", "`trials`"),
        (
            math.prod(map(len, grid.values())),
            "max_simulation_cells",
            "The number of cells, which is the product of the lists in `p`, `n` and `population`,",
        ),
    ):
        _require(min(value, 10**300), settings, setting, "study_too_large", what, fewer)
    spec.check()
    costs = [spec.trial_operations(cell) for cell in spec.cells()]
    what = "The work of one trial, from `p`, `n` and `methods`, in operations,"
    _require(max(costs), settings, "max_trial_operations", "too_much_work", what, fewer)
    what = "The work of all `trials`, over every cell, in operations,"
    total = spec.trials * sum(costs)
    _require(total, settings, "max_simulation_operations", "too_much_work", what, fewer)
