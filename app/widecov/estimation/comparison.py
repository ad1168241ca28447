"""A comparison: which methods take part, and their ranking."""

from dataclasses import asdict, replace
from typing import Any

from widecov.core import comparison
from widecov.core.estimators import METHODS
from widecov.core.method import Method, fallback_at
from widecov.core.number_fields import COMPLEX, REAL
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FOLDS
from widecov.estimation import costs, periods
from widecov.estimation.options.method_choice import MethodChoice
from widecov.estimation.options.requests import CompareOptions
from widecov.estimation.prepare import Prospect, take_in
from widecov.estimation.warnings.about_dependence import DependenceCheck
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FitWarning

_NEGLIGIBLE_OPERATIONS = 1e10  # for one fit


def compare(tables: dict[str, Table], options: CompareOptions, guard: Guard) -> dict[str, Any]:
    lineup = _Lineup(options, guard, truth="truth" in tables)
    data, intake = take_in(tables, options, guard, lineup.settle)
    entries = [
        comparison.Entry(lineup.method(c), c.standardize, bool(c.robust)) for c in lineup.choices
    ]
    with blas_threads(intake.operations), guard.stage("fit"):
        table, whole = comparison.compare(entries, data, options.treatments, options.validation)
        summary = intake.summary(
            whole, DependenceCheck.of(data, replace(options.treatments, uses_folds=True))
        )
    rows: list[dict[str, Any]] = [
        {"method": choice.method, "label": choice.label, "standardize": entry.standardize}
        | {"robust": entry.robust, **periods.summed_standing(asdict(standing), options.periods)}
        for choice, entry, standing in zip(lineup.choices, entries, table, strict=True)
    ]
    for row in rows if data.sums_to_zero else ():
        row["portfolio_volatility"] = None  # even weights have none, whatever the method
    rows.sort(key=lambda row: (bool(row["error"]), -(row["log_likelihood"] or 0)))
    ranked = [{"rank": None if row["error"] else i, **row} for i, row in enumerate(rows, 1)]
    if lineup.left_out:
        named = "; ".join(f"`{name}` {reason}" for name, reason in lineup.left_out.items())
        message = f"Not compared: {named}. List `methods` to choose for yourself."
        summary["warnings"].append(FitWarning.METHODS_LEFT_OUT(message))
    if lineup.economy:
        message = "`blend` had fewer members, or was `auto`, to stay within the server's limits."
        summary["warnings"].append(FitWarning.MEMBERS_LEFT_OUT(message))
    left_out = list(lineup.left_out)
    return {**summary, "validation": options.validation, "left_out": left_out, "results": ranked}


class _Lineup:
    """The methods that were asked for; or else all that suit the data and cost about alike."""

    def __init__(self, options: CompareOptions, guard: Guard, *, truth: bool) -> None:
        self._options, self._guard, self._truth = options, guard, truth
        self.economy = self._width = 0
        self._is_complex = False
        runnable = [name for name, method in METHODS.items() if truth or not method.needs_truth]
        shared = {"standardize": options.standardize, "robust": options.robust or None}
        self.choices = [
            choice.model_copy(
                update={k: shared[k] for k in shared.keys() - choice.model_fields_set}
            )
            for choice in options.methods or [MethodChoice(method=name) for name in runnable]
        ]
        self.left_out: dict[str, str] = {}
        for choice in self.choices:
            choice.build()  # a wrong parameter is refused before any work

    def method(self, choice: MethodChoice) -> Method:
        return fallback_at(self._built(choice), self.economy, self._width)

    def _built(self, choice: MethodChoice) -> Method:
        return choice.build().for_field(COMPLEX if self._is_complex else REAL)

    def settle(self, prospect: Prospect) -> Cost:
        data, self._width = prospect.data, prospect.data.values.shape[1]
        self._is_complex = data.parts == 2
        if not self._options.methods:
            self._leave_some_out(data, prospect.held)
        last = max(len(self._built(choice).fallbacks(self._width)) for choice in self.choices) - 1
        while self.economy < last and not self._guard.allows(
            self._cost(self.choices, data) + prospect.held
        ):
            self.economy += 1
        return self._cost(self.choices, data)

    def _is_scalable(self, choice: MethodChoice) -> bool:
        return len(self._built(choice).fallbacks(self._width)) > 1

    def _leave_some_out(self, data: Dataset, besides: Cost) -> None:
        usable = [
            c for c in self.choices if METHODS[c.method].takes_weights or data.weights is None
        ]
        self.left_out = {c.method: "takes no weights" for c in self.choices if c not in usable}
        for choice in [c for c in usable if self._is_complex and not c.build().takes_complex]:
            self.left_out[choice.method] = "takes no complex data"
            usable.remove(choice)
        shape = data.fitted_shape
        # One that can be made cheaper is never left out.
        costly = [
            c
            for c in usable
            if c.build().price(*shape).may_be_left_out and not self._is_scalable(c)
        ]
        kept = [choice for choice in usable if choice not in costly]
        others = sum(self.method(choice).price(*shape).operations for choice in kept)
        for choice in costly:
            if self.method(choice).price(*shape).operations > max(others, _NEGLIGIBLE_OPERATIONS):
                self.left_out[choice.method] = "would take longer than all the others together"
            elif not self._guard.allows(self._cost([*kept, choice], data) + besides):
                self.left_out[choice.method] = "would take the comparison over a limit"
            else:
                kept.append(choice)
        self.choices = [choice for choice in self.choices if choice in kept]

    def _cost(self, choices: list[MethodChoice], data: Dataset) -> Cost:
        n, p = data.fitted_shape
        methods = [self.method(choice) for choice in choices]
        cost = costs.fitting(methods, n, p, fits=FOLDS + 1, truth=self._truth)
        cost += Cost((FOLDS + 1) * sum(costs.evening(n, p).operations for c in choices if c.robust))
        imputes = self._options.missing == "impute" and data.has_gaps
        return cost + costs.scoring_with_gaps(len(methods), n, p) if imputes else cost
