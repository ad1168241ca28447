"""What a study is."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field

from widecov.core.cross_validation import Tunable
from widecov.core.method import Method
from widecov.errors import UnusableError
from widecov.estimation import costs
from widecov.estimation.options.method_choice import LossName, MethodChoice, name_or
from widecov.estimation.options.parsing import BOXED, WHOLE, Model, as_list
from widecov.simulation.populations import Cell, Matrix, Population

_LARGEST_SHOWN = 50

Variables = Annotated[int, Field(ge=1, strict=True), WHOLE]
Samples = Annotated[int, Field(ge=2, strict=True), WHOLE]
Trials = Annotated[int, Field(ge=1, strict=True, description="Draws in each cell."), WHOLE]
Seed = Annotated[int, Field(ge=0, le=2**63 - 1, strict=True), WHOLE]
PresetName = Literal["risk_vs_condition", "risk_vs_samples", "risk_vs_eta"]


class StudyMethod(MethodChoice):
    """A method in a study."""

    bandwidth_fraction: float | None = Field(
        None, ge=0, lt=1, description="Sets `bandwidth` to this share of each cell's n."
    )

    def for_samples(self, n: int) -> Method:
        if self.bandwidth_fraction is None:
            return self.build()
        if "bandwidth" in self.model_dump(exclude_none=True):
            raise UnusableError(
                "invalid_spec",
                "`methods` sets both `bandwidth` and `bandwidth_fraction`. Keep one.",
            )
        return self.build(bandwidth=math.floor(self.bandwidth_fraction * n))


Methods = Annotated[
    list[Annotated[StudyMethod, name_or(StudyMethod)]], Field(min_length=1, max_length=32), BOXED
]
Losses = Annotated[list[LossName], Field(min_length=1, max_length=4), BOXED]


class SimulationSpec(Model):
    """Its cells are the product of `p`, `n` and the population's lists."""

    p: Variables | Annotated[list[Variables], Field(min_length=1)] | None = Field(
        None, description="Variables. Optional where the population fixes their number."
    )
    n: Samples | Annotated[list[Samples], Field(min_length=1)] = Field(description="Samples.")
    population: Population
    methods: Methods = [StudyMethod(method="oracle"), StudyMethod(method="cholesky")]
    losses: Losses = ["stein"]
    trials: Trials = 100
    seed: Seed = 0
    center: bool = False
    distribution: Literal["gaussian", "student_t"] = "gaussian"
    df: float | None = Field(
        None, gt=2, le=1e6, description="Degrees of freedom of `student_t`; 5 when absent."
    )

    def grid(self) -> dict[str, list[float]]:
        p = self.population.size if self.p is None else self.p
        if not p:
            raise UnusableError("invalid_spec", "`p` is required for this population. Add it.")
        return {"p": [*as_list(p)], "n": [*as_list(self.n)], **self.population.grid()}

    def cells(self) -> list[Cell]:
        grid = self.grid()
        return [dict(zip(grid, cell, strict=True)) for cell in itertools.product(*grid.values())]

    def outline(self) -> Self:
        """Without a large matrix, which every poll and listing would otherwise carry."""
        if not isinstance(self.population, Matrix) or self.population.size <= _LARGEST_SHOWN:
            return self
        empty = self.population.model_copy(update={"matrix": []})
        return self.model_copy(update={"p": self.population.size, "population": empty})

    def trial_operations(self, cell: Cell) -> float:
        n, p = int(cell["n"]), int(cell["p"])
        fits = sum(method.for_samples(n).operations(n, p) for method in self.methods)
        fits += sum(costs.evening(n, p).operations for method in self.methods if method.robust)
        return fits + (8.0 + 2 * len(self.methods) * len(self.losses)) * p**3

    def trial_memory(self, cell: Cell) -> int:
        n, p = int(cell["n"]), int(cell["p"])
        methods = [method.for_samples(n) for method in self.methods]
        return costs.fitting(methods, n, p, truth=True).memory + 8 * n * p * (1 + len(methods))

    def check(self) -> None:
        """Refuse what no field shows to be wrong on its own."""
        lists: dict[str, Sequence[object]] = {
            **self.grid(),
            "methods": self.methods,
            "losses": self.losses,
        }
        for name, values in lists.items():
            if len(set(values)) < len(values):
                raise UnusableError("invalid_spec", f"`{name}` repeats an entry. List each once.")
        if self.df is not None and self.distribution != "student_t":
            raise UnusableError("invalid_spec", '`df` needs "distribution": "student_t".')
        n = int(max(self.grid()["n"]))
        for choice in self.methods:
            method = choice.for_samples(n)
            if isinstance(method, Tunable) and (method.value or 0) >= n - self.center:
                raise UnusableError(
                    "invalid_spec",
                    f"In `methods`, {choice.label} fits no cell: its parameter must be below the "
                    f"degrees of freedom, which are at most {n - self.center}.",
                )
        for p in self.grid()["p"]:
            self.population.check(int(p))
