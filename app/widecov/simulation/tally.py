"""Running totals of a loss over trials.

Sums are exact fractions, so they do not depend on how trials were split or in what order they
ended: that is what makes results identical across workers and restarts.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self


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
        """Return the tally of one trial with this loss."""
        return cls(1, Fraction(value), Fraction(value) ** 2)

    @classmethod
    def failed(cls, trial: int, cause: str) -> Self:
        """Return the tally of one trial that failed."""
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
