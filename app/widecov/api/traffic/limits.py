"""What a request or a study will cost, and whether that is allowed. Nothing here allocates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from widecov.core.linalg.pivoting import widest_gram
from widecov.core.method import Method
from widecov.errors import LimitError
from widecov.estimation.outputs import OUTPUTS
from widecov.settings import Settings
from widecov.simulation.spec import SimulationSpec
from widecov.tables.table import Table

_TEXT_BYTES_PER_NUMBER = 34  # 25 at most, and the encoder's spare capacity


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


@dataclass(frozen=True)
class Cost:
    operations: float
    memory: int


def _check_dense(p: int, settings: Settings, *, as_text: bool = False) -> None:
    remedy = "Ask for outputs=factors, which holds the same estimate in little space"
    what = "The number of variables for a dense p × p matrix"
    _require(p, settings, "max_dense_variables", "too_many_variables", what, f"{remedy}.")
    if as_text:
        what, remedy = f"{what} in JSON or CSV", f"{remedy}, or for format=npz."
        _require(p, settings, "max_json_variables", "too_many_variables", what, remedy)


def _checked(cost: Cost, settings: Settings) -> Cost:
    what = "The work of this request, in operations,"
    remedy = "Send fewer samples or variables, or choose a cheaper method."
    _require(cost.operations, settings, "max_request_operations", "too_much_work", what, remedy)
    return cost


def dense_matrices(p: int, settings: Settings) -> Cost:
    """For factorising p × p matrices, as losses and some eigenvalues need."""
    _check_dense(p, settings)
    return _checked(Cost(6.0 * p**3, 8 * 6 * p * p), settings)


@dataclass(frozen=True)
class Work:
    methods: Sequence[Method]
    fits: int = 1  # of each method
    outputs: Sequence[str] = ()
    as_text: bool = False
    standardize: bool = False

    def cost(self, shape: tuple[int, ...], tables: Mapping[str, Table], settings: Settings) -> Cost:
        """An upper estimate, for data of this shape."""
        n, p = shape
        side, dense = min(n, p), sum(OUTPUTS[name].dense for name in self.outputs)
        rows = sum(tables[name].values.size // p for name in ("points", "rhs") if name in tables)
        tuned = any(method.uses_folds for method in self.methods)
        banded = any(method.uses_variable_order for method in self.methods)

        operations = self.fits * sum(method.operations(n, p) for method in self.methods)
        operations += 8.0 * rows * p * side + dense * p * p * (p if banded else side)
        floats = (4 + 2 * (self.fits > 1)) * n * p + 12 * side**2 + min(p, widest_gram(n)) ** 2
        floats += 8 * n + 40 * p + 5 * rows * p + 2**20 * (tuned or banded)
        memory = 8 * floats + sum(table.values.nbytes for table in tables.values())
        if dense:
            _check_dense(p, settings, as_text=self.as_text)
            memory += 8 * (dense + 2) * p * p
        cheap = all(method.cheap_eigenvalues for method in self.methods) and not self.standardize
        if "truth" in tables or ("eigenvalues" in self.outputs and not cheap):
            factorising = dense_matrices(p, settings)
            operations += factorising.operations * len(self.methods)
            memory += factorising.memory * (1 + ("truth" in tables))
        factor_rows = ("factors" in self.outputs) * (p if "truth" in tables else side)
        written = p * (dense * p + factor_rows + rows + 3) + 2 * rows
        memory += written * (_TEXT_BYTES_PER_NUMBER if self.as_text else 8)
        return _checked(Cost(operations, memory), settings)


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
