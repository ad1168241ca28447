"""The spec of a study: what to draw, which methods and losses to try, and what that costs."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from widecov.core.cross_validation import Tunable
from widecov.core.method import Method
from widecov.core.number_fields import COMPLEX, REAL, NumberField
from widecov.errors import UnusableError
from widecov.estimation import costs
from widecov.estimation.options.method_choice import LossName, MethodOptions, name_or
from widecov.estimation.options.parsing import BOXED, WHOLE, OptionsModel, as_list
from widecov.simulation.populations import Cell, Matrix, Population, SensorArray

_LARGEST_SHOWN = 50  # variables, of a population's matrix that an outline keeps

Variables = Annotated[int, Field(ge=1, strict=True), WHOLE]
Samples = Annotated[int, Field(ge=2, strict=True), WHOLE]
Trials = Annotated[int, Field(ge=1, strict=True, description="Draws in each cell."), WHOLE]
Seed = Annotated[int, Field(ge=0, le=2**63 - 1, strict=True), WHOLE]
PresetName = Literal["risk_vs_condition", "risk_vs_samples", "risk_vs_eta", "sinr_vs_snapshots"]


class StudyMethod(MethodOptions):
    """An estimation method to compare in a study, with its parameters."""

    bandwidth_fraction: float | None = Field(
        None, ge=0, lt=1, description="Sets `bandwidth` to this share of each cell's n."
    )

    def for_samples(self, n: int) -> Method:
        """Build the method for `n` samples, with any `bandwidth_fraction` made a bandwidth."""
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
Losses = Annotated[list[LossName], Field(min_length=1, max_length=5), BOXED]


class SimulationSpec(OptionsModel):
    """A Monte-Carlo study: what data to draw, and which methods to compare by which losses.

    It runs `trials` draws in each cell: each combination of `p`, `n` and the population's lists.
    """

    p: Variables | Annotated[list[Variables], Field(min_length=1)] | None = Field(
        None, description="Variables. Optional where the population fixes their number."
    )
    n: Samples | Annotated[list[Samples], Field(min_length=1)] = Field(description="Samples.")
    population: Population
    methods: Methods = [StudyMethod(method="oracle"), StudyMethod(method="cholesky")]
    losses: Losses = Field(
        ["stein"], description="For the `array` population, `sinr` comes first when absent."
    )
    trials: Trials = 100
    seed: Seed = 0
    center: bool = False
    distribution: Literal["gaussian", "student_t"] = "gaussian"
    df: float | None = Field(
        None, gt=2, le=1e6, description="Degrees of freedom of `student_t`; 5 when absent."
    )
    complex: bool | None = Field(
        None, description="Draw circular complex samples. The `array` population always does."
    )

    @model_validator(mode="after")
    def _apply_sensor_array_defaults(self) -> Self:
        """Default to complex data and the losses `sinr` and `stein` for the `array` population."""
        if isinstance(self.population, SensorArray):
            vars(self)["complex"] = self.complex is not False
            if "losses" not in self.model_fields_set:
                vars(self)["losses"] = ["sinr", "stein"]
        return self

    @property
    def field(self) -> NumberField:
        """The kind of numbers that the study draws: real or complex."""
        return COMPLEX if self.complex else REAL

    def method_for(self, choice: StudyMethod, cell: Cell) -> Method:
        """Build one of the study's methods for the n and p in `cell`, and real or complex data."""
        method = choice.for_samples(int(cell["n"]))
        return method.for_field(self.field).fallbacks(self.field.parts * int(cell["p"]))[0]

    def grid(self) -> dict[str, list[float]]:
        """Return the values of each axis of the study: p, n, and the population's own."""
        p = self.population.size if self.p is None else self.p
        if not p:
            raise UnusableError("invalid_spec", "`p` is required for this population. Add it.")
        return {"p": [*as_list(p)], "n": [*as_list(self.n)], **self.population.grid()}

    def cells(self) -> list[Cell]:
        """Return every combination of p, n and the population's parameters, the last fastest."""
        grid = self.grid()
        return [dict(zip(grid, cell, strict=True)) for cell in itertools.product(*grid.values())]

    def outline(self) -> Self:
        """Return the spec with a large population matrix emptied, to keep status replies small."""
        if not isinstance(self.population, Matrix) or self.population.size <= _LARGEST_SHOWN:
            return self
        empty = self.population.model_copy(update={"matrix": []})
        return self.model_copy(update={"p": self.population.size, "population": empty})

    def trial_operations(self, cell: Cell) -> float:
        """Estimate the operations of one trial at the n and p in `cell`: draw, fits and losses."""
        n, p = self.field.parts * int(cell["n"]), self.field.parts * int(cell["p"])
        fits = sum(self.method_for(method, cell).price(n, p).operations for method in self.methods)
        fits += sum(
            costs.robust_rescaling(n, p).operations for method in self.methods if method.robust
        )
        return fits + (8.0 + 2 * len(self.methods) * len(self.losses)) * p**3

    def trial_memory(self, cell: Cell) -> int:
        """Estimate the peak memory, in bytes, of one trial at the n and p in `cell`."""
        n, p = self.field.parts * int(cell["n"]), self.field.parts * int(cell["p"])
        methods = [self.method_for(method, cell) for method in self.methods]
        return costs.fitting(methods, n, p, truth=True).memory + 8 * n * p * (1 + len(methods))

    def check(self) -> None:
        """Raise UnusableError if the spec repeats an entry, or its fields do not fit together."""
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
        is_array = isinstance(self.population, SensorArray)
        if is_array and not self.complex:
            raise UnusableError(
                "invalid_spec", "The `array` population is complex. Omit `complex`."
            )
        if "sinr" in self.losses and not is_array:
            raise UnusableError("invalid_spec", 'The loss `sinr` needs the population "array".')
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
