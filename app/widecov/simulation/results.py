"""A study's results: running totals of each loss over the trials, laid out as flat rows.

Sums are exact fractions, so they do not depend on how trials were split or in what order they
ended. That makes results identical across workers and restarts.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

from widecov.core.estimators.oracle import oracle_risk
from widecov.simulation.spec import SimulationSpec


@dataclass(frozen=True)
class Tally:
    """The running totals of one loss of one method over trials, which `+` combines."""

    count: int = 0
    total: Fraction = Fraction(0)
    squares: Fraction = Fraction(0)
    failures: int = 0
    first_failure: tuple[int, str] | None = None  # the trial, and the cause

    @classmethod
    def of(cls, value: float) -> Self:
        """Return the totals of a single trial whose loss was `value`."""
        return cls(1, Fraction(value), Fraction(value) ** 2)

    @classmethod
    def failed(cls, trial: int, cause: str) -> Self:
        """Return the totals of a single trial that failed, with its number and the cause."""
        return cls(failures=1, first_failure=(trial, cause))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.count + other.count,
            self.total + other.total,
            self.squares + other.squares,
            self.failures + other.failures,
            min(filter(None, (self.first_failure, other.first_failure)), default=None),
        )

    @property
    def mean(self) -> float | None:
        """The mean loss over the trials that succeeded, or None if none did."""
        return float(self.total / self.count) if self.count else None

    @property
    def stderr(self) -> float | None:
        """The standard error of the mean loss, or None with fewer than two trials."""
        if self.count < 2:
            return None
        return math.sqrt(
            (self.squares - self.total**2 / self.count) / self.count / (self.count - 1)
        )

    def dump(self) -> list[Any]:
        """Return the tally as a list for JSON, with its sums as exact text."""
        return [self.count, str(self.total), str(self.squares), self.failures, self.first_failure]

    @classmethod
    def load(cls, stored: list[Any]) -> Self:
        """Return the tally that `dump` wrote."""
        count, total, squares, failures, first = stored
        return cls(count, Fraction(total), Fraction(squares), failures, first and tuple(first))


ResultRow = dict[str, Any]


def result_rows(spec: SimulationSpec, tallies: Mapping[int, Sequence[Tally]]) -> list[ResultRow]:
    """Return the mean loss and its standard error for each cell, method and loss of a study.

    A cell is one combination of p, n and the population's parameters. `tallies` holds the totals of
    the cells that have results so far, by their index.
    """
    cells, rows = spec.cells(), []
    columns = list(itertools.product([(m.method, m.label) for m in spec.methods], spec.losses))
    for index in sorted(tallies):
        cell = cells[index]
        for ((method, label), loss), tally in zip(columns, tallies[index], strict=True):
            row: ResultRow = {"p": cell["p"], "n": cell["n"], "eta": None, "condition": None}
            row |= cell
            row |= {"method": method, "label": label, "loss": loss}
            row |= {"mean": tally.mean, "stderr": tally.stderr, "trials": tally.count}
            if (method, loss, spec.distribution) == ("oracle", "stein", "gaussian"):
                m = int(cell["n"]) - spec.center
                row["exact"] = oracle_risk(int(cell["p"]), m, is_complex=bool(spec.complex))
            if tally.first_failure:
                row |= {"failures": tally.failures, "error": tally.first_failure[1]}
            rows.append(row)
    return rows
