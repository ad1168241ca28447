"""Planning and answering one problem of a batch, by the same code as a single estimate."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from widecov.core.breakdown import reporting_breakdown
from widecov.core.linalg import Indices
from widecov.errors import UnusableError
from widecov.estimation.batch.problems import Problem
from widecov.estimation.fit import fit, one_thread_if_small
from widecov.estimation.options.requests import BatchOptions
from widecov.estimation.outputs import effects
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.plan import Effort, Plan, plan_fit
from widecov.estimation.prepare import prepare
from widecov.estimation.use import outputs_of
from widecov.runtime.guard import Cost, Guard, checkpoint
from widecov.vocabulary.arrays import COVARIATES


@dataclass(frozen=True)
class Answer:
    """One problem's part of a batch's reply."""

    item: dict[str, Any]  # its entry in `items`, less its label
    arrays: dict[str, Any] = field(default_factory=dict)  # the outputs and the mean
    variables: Indices | None = None  # the numbers of the variables that the arrays run over
    effect_labels: Sequence[str] = ()  # of the rows of `effects`


def item_fields(
    n_samples: int, parameters: Any, warnings: Any, error: Any = None
) -> dict[str, Any]:
    """Return a problem's entry in the reply's `items`, less its label."""
    return {"n_samples": n_samples, "parameters": parameters, "warnings": warnings, "error": error}


def failure(error: UnusableError, n_samples: int) -> Answer:
    """Return the answer of a problem that met this error."""
    return Answer(item_fields(n_samples, {}, [], {"code": error.code, "detail": error.detail}))


class Planner(Guard):
    """Plans a batch's problems one after another, within the limits of the whole batch.

    It is also the guard under which each problem is prepared. Each reuses the memory of the last,
    so only the largest claim is passed on to the batch's own guard.
    """

    def __init__(self, guard: Guard, count: int, shared: Cost) -> None:
        """`shared` is what the batch of `count` problems needs, whichever way they are fitted."""
        self._guard, self._count, self._shared = guard, count, shared
        self._claimed = self._most_claimed = 0
        self.effect_labels: dict[str, None] = {}  # of all the problems' `effects`, in order

    def plan(self, problem: Problem, options: BatchOptions, wanted: Wanted) -> Plan:
        """Return the plan of one problem. Raises if the problem cannot even be begun."""
        checkpoint()
        self._claimed = 0
        whole, selection = wanted.needs_whole_points, problem.selection
        prepared = prepare(problem.tables(), options, self, whole_points=whole, selection=selection)
        if "effects" in wanted:
            self.effect_labels |= dict.fromkeys(effects.labels_of(prepared.variables.covariates))
        return plan_fit(options.build(), prepared, wanted, self._can_afford_for_all)

    def _can_afford_for_all(self, plan: Plan) -> bool:
        """Tell whether the limits would allow the batch if every problem cost what `plan` does."""
        others = Cost(plan.cost.operations * (self._count - 1))
        return self._guard.allows(plan.cost + self._shared + others)

    def claim(self, size: int) -> None:
        """Reserve `size` bytes for the current problem, passing on only a new peak."""
        self._claimed += size
        if self._claimed > self._most_claimed:
            self._guard.claim(self._claimed - self._most_claimed)
            self._most_claimed = self._claimed

    def spend(self, operations: float) -> None:
        """Charge these arithmetic operations to the whole batch's guard."""
        self._guard.spend(operations)


class _AlreadyAdmitted(Guard):
    """A guard with no limits, for a problem whose cost the batch's guard has already accepted.

    The batch's own guard is still asked at every checkpoint whether to stop.
    """

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Check for cancellation, and run a stage with numpy's floating-point warnings off."""
        checkpoint()
        with np.errstate(all="ignore"):
            yield


def answers(task: tuple[list[tuple[Problem, Effort]], BatchOptions, Wanted]) -> list[Answer]:
    """Fit and answer some problems of a batch as planned. It may run in a helper process."""
    problems, options, wanted = task
    return [_answer(problem, effort, options, wanted) for problem, effort in problems]


def _answer(problem: Problem, effort: Effort, options: BatchOptions, wanted: Wanted) -> Answer:
    """Fit one problem of a batch and compute its outputs. A refusal becomes the answer's error."""
    tables, selection, guard = problem.tables(), problem.selection, _AlreadyAdmitted()
    try:
        with one_thread_if_small(tables), reporting_breakdown("The fit", "Try another method"):
            fitted, rows = fit(tables, options, wanted, guard, effort=effort, selection=selection)
            result = outputs_of(fitted, wanted, rows, guard)
    except UnusableError as error:
        return failure(error, options.n_samples or len(selection.data.values))
    summary, kept = result.summary, fitted.variables.kept
    own = item_fields(summary["n_samples"], summary["parameters"], summary["warnings"])
    own |= {"losses": summary["losses"]} if "losses" in summary else {}
    chosen = wanted.chosen(kept)
    numbers = kept.numbers if chosen is None else kept.numbers[chosen]
    labels = summary.get("row_labels", {}).get(COVARIATES, ())
    return Answer(own, {**result.outputs, "mean": summary["mean"]}, numbers, labels)
