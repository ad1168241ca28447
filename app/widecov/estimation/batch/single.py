"""One problem of a batch by the code of a single call, and what that would cost."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from widecov.core.breakdown import blamed_on
from widecov.core.linalg import Indices
from widecov.errors import UnusableError
from widecov.estimation.batch.problems import Problem
from widecov.estimation.fit import fit_for_use, one_thread_if_small
from widecov.estimation.options.requests import BatchOptions
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.use import outputs_of
from widecov.runtime.guard import Cost, Guard, StoppedError, checkpoint


@dataclass(frozen=True)
class Answer:
    item: dict[str, Any]  # less its label
    arrays: dict[str, Any] = field(default_factory=dict)  # the outputs and the mean
    variables: Indices | None = None  # the numbers of those that the arrays run over


def item(n_samples: int, parameters: Any, warnings: Any, error: Any = None) -> dict[str, Any]:
    return {"n_samples": n_samples, "parameters": parameters, "warnings": warnings, "error": error}


def failure(error: UnusableError, n_samples: int) -> Answer:
    return Answer(item(n_samples, {}, [], {"code": error.code, "detail": error.detail}))


class _Within(Guard):
    """Inside the batch's own stage, whose guard goes on being asked at every checkpoint."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        checkpoint()
        with np.errstate(all="ignore"):
            yield


class _Admitted(_Within):
    """Holds a method that has economies to the one that was priced."""

    def __init__(self, cost: Cost) -> None:
        self._cost = cost

    def allows(self, cost: Cost) -> bool:
        return cost.operations <= self._cost.operations and cost.memory <= self._cost.memory


def answers(task: tuple[list[tuple[Problem, Cost]], BatchOptions, Wanted]) -> list[Answer]:
    """Its argument and its result may pass between processes."""
    problems, options, wanted = task
    return [_answer(problem, options, wanted, _Admitted(cost)) for problem, cost in problems]


def _answer(problem: Problem, options: BatchOptions, wanted: Wanted, guard: Guard) -> Answer:
    tables = problem.tables()
    try:
        with one_thread_if_small(tables), blamed_on("The fit", "Try another method"):
            fitted, rows = fit_for_use(tables, options, guard, wanted, problem.selection)
            result = outputs_of(fitted, wanted, rows, guard)
    except UnusableError as error:
        return failure(error, options.n_samples or len(problem.selection.data.values))
    summary, kept = result.summary, fitted.variables.kept
    own = item(summary["n_samples"], summary["parameters"], summary["warnings"])
    own |= {"losses": summary["losses"]} if "losses" in summary else {}
    chosen = wanted.chosen(kept)
    numbers = kept.numbers if chosen is None else kept.numbers[chosen]
    return Answer(own, {**result.outputs, "mean": summary["mean"]}, numbers)


class _PricedError(StoppedError):
    pass


class Pricing(_Within):
    """Takes problems as far as the moment at which a single call would state its cost."""

    def __init__(self, guard: Guard, count: int, besides: Cost) -> None:
        """`besides` is what the batch of `count` problems needs, whichever way they are fitted."""
        self._guard, self._count, self._besides = guard, count, besides
        self._claimed = self._most_claimed = 0

    def cost_of(self, problem: Problem, options: BatchOptions, wanted: Wanted) -> Cost:
        """Raises if the problem cannot even be begun."""
        self._claimed = 0
        try:
            fit_for_use(problem.tables(), options, self, wanted, problem.selection)
        except _PricedError as priced:
            cost: Cost = priced.args[0]
            return cost
        raise AssertionError("a fit stated no cost")

    def claim(self, size: int) -> None:
        self._claimed += size
        if self._claimed > self._most_claimed:
            self._guard.claim(self._claimed - self._most_claimed)
            self._most_claimed = self._claimed

    def spend(self, operations: float) -> None:
        self._guard.spend(operations)

    def allows(self, cost: Cost) -> bool:
        return self._guard.allows(cost + self._besides + Cost(cost.operations * (self._count - 1)))

    def admit(self, cost: Cost) -> None:
        raise _PricedError(cost)
