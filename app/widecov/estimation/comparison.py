"""A comparison of methods on one data set: which of them take part, and how they rank."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from widecov.core import comparison
from widecov.core.estimators import METHODS
from widecov.core.method import (
    Method,
    fallback_at,
    knowledge_given_to,
    knowledge_taken_by,
    with_knowledge,
)
from widecov.core.number_fields import COMPLEX
from widecov.core.samples.folds import FOLDS
from widecov.errors import UnusableError
from widecov.estimation import costs, treatments
from widecov.estimation.fitted import losses_of_sum
from widecov.estimation.options.method_choice import MethodChoice
from widecov.estimation.options.requests import CompareOptions
from widecov.estimation.prepare import Prepared, examine, prepare
from widecov.estimation.warnings.about_dependence import DependenceCheck
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.arrays import KNOWLEDGE_ARRAYS
from widecov.vocabulary.warnings import FitWarning

_NEGLIGIBLE_OPERATIONS = 1e10  # for one fit


def compare(tables: dict[str, Table], options: CompareOptions, guard: Guard) -> dict[str, Any]:
    """Rank methods by the likelihood of held-out samples, and return the reply's fields."""
    choices = _choices(options, tables)
    if options.ranks_half_lives:  # so that all are scored under the same weights
        options = options.model_copy(update={"half_life": None})
    with guard.stage("prepare"):
        prepared = prepare(tables, options, guard)
        lineup = _Lineup(prepared, choices, [*prepared.knowledge_tables])
        left_out = dict[str, str]()
        if not options.methods:
            lineup, left_out = _without_unsuited(lineup, guard)
        lineup = lineup.within_limits(guard)
        guard.admit(cost := lineup.cost())
        report = examine(prepared, cost)

    data = prepared.data
    entries = [
        comparison.Entry(
            lineup.method(choice), choice.standardize, bool(choice.robust), choice.half_life
        )
        for choice in lineup.choices
    ]
    with blas_threads(cost.operations), guard.stage("fit"):
        standings, whole = comparison.compare(entries, data, options.recipe, options.validation)
        dependence_check = DependenceCheck.of(data, replace(options.recipe, uses_folds=True))
        summary = report.reply_fields(whole, dependence_check, None)

    rows = [
        _table_row(choice, entry.method, standing, options, has_portfolio=not data.sums_to_zero)
        for choice, entry, standing in zip(lineup.choices, entries, standings, strict=True)
    ]
    rows.sort(key=lambda row: (bool(row["error"]), -(row["log_likelihood"] or 0)))
    ranked = [{"rank": None if row["error"] else i, **row} for i, row in enumerate(rows, 1)]
    summary["warnings"] += dict.fromkeys(own for each in standings for own in each.unused)
    if left_out:
        named = "; ".join(f"`{name}` {reason}" for name, reason in left_out.items())
        message = f"Not compared: {named}. List `methods` to choose for yourself."
        summary["warnings"].append(FitWarning.METHODS_LEFT_OUT(message))
    if lineup.fallback:
        message = "`blend` had fewer members, or was `auto`, to stay within the server's limits."
        summary["warnings"].append(FitWarning.MEMBERS_LEFT_OUT(message))
    return summary | {"validation": options.validation, "left_out": [*left_out], "results": ranked}


def _choices(options: CompareOptions, sent: Collection[str]) -> list[MethodChoice]:
    """Return the methods that were asked for, or all that can run, with the shared options.

    `sent` names the request's arrays. Among all methods, one that can use some knowledge also runs
    without it.
    """
    runnable = []
    for name, method in METHODS.items():
        if "truth" in sent or not method.needs_truth:
            runnable.append(MethodChoice(method=name))
        if any(array in sent for array in knowledge_taken_by(method)):
            runnable.append(MethodChoice(method=name, knowledge=False))
    shared: dict[str, Any] = {"standardize": options.standardize, "robust": options.robust or None}
    shared |= {"half_life": options.half_life} if options.ranks_half_lives else {}
    choices = [
        choice.model_copy(update={k: shared[k] for k in shared.keys() - choice.model_fields_set})
        for choice in options.methods or runnable
    ]
    for choice in choices:
        # A wrong parameter is refused before any work.
        with_knowledge(choice.build(), _knowledge_for(choice, sent))
    taken = {name for choice in choices for name in knowledge_taken_by(METHODS[choice.method])}
    untaken = [name for name in KNOWLEDGE_ARRAYS if name in sent and name not in taken]
    with_knowledge(choices[0].build(), untaken)  # which refuses them
    return choices


def _knowledge_for(choice: MethodChoice, sent: Collection[str]) -> list[str]:
    """Return the names of the arrays of knowledge that a method is given, of those `sent`."""
    if not isinstance(choice.knowledge, list):
        usable = knowledge_taken_by(METHODS[choice.method]) if choice.knowledge is not False else ()
        # Another `target` takes the place of a prior.
        has_target = getattr(choice, "target", None) not in (None, "identity")
        return [name for name in usable if name in sent and not has_target]
    if absent := [name for name in choice.knowledge if name not in sent]:
        raise UnusableError(
            "missing_array", f"`{choice.label}` asks for `{absent[0]}`. Send it beside `data`."
        )
    return [name for name in KNOWLEDGE_ARRAYS if name in choice.knowledge]


@dataclass(frozen=True)
class _Lineup:
    """The plan of a comparison: the methods that take part, and how far each is made cheaper.

    `fallback` is an index into each method's list of ever cheaper variants.
    """

    prepared: Prepared
    choices: list[MethodChoice]
    knowledge: list[str]  # the names of the arrays of it that were sent
    fallback: int = 0

    def method(self, choice: MethodChoice) -> Method:
        """Build the chosen method for these data, as the cheaper variant that `fallback` picks."""
        data, known = self.prepared.data, _knowledge_for(choice, self.knowledge)
        method = with_knowledge(choice.build().for_field(data.field), known)
        return fallback_at(method, self.fallback, data.fitted_shape[1])

    def fallback_count(self, choice: MethodChoice) -> int:
        """Return how many ever cheaper variants the chosen method has, itself included."""
        data = self.prepared.data
        return len(choice.build().for_field(data.field).fallbacks(data.fitted_shape[1]))

    def cost(self) -> Cost:
        """Return the operations and memory of fitting every method to the data and each fold."""
        prepared, fits = self.prepared, FOLDS + 1
        n, p = prepared.data.fitted_shape
        methods = [self.method(choice) for choice in self.choices]
        cost = costs.fitting(methods, n, p, fits=fits, truth=bool(prepared.covariance_tables))
        robust = sum(bool(choice.robust) for choice in self.choices)
        cost += Cost(fits * robust * costs.robust_rescaling(n, p).operations)
        if prepared.options.missing == "impute" and prepared.data.has_gaps:
            cost += costs.scoring_with_gaps(len(methods), n, p)
        if decays := sum(bool(choice.half_life) for choice in self.choices):
            treating = treatments.cost(prepared.data, prepared.options)
            cost += Cost(fits * decays * treating.operations, treating.memory + 8 * 2 * n * p)
        handling = treatments.handling(prepared.data, prepared.options)
        cost += Cost(fits * (1 + len(methods) / 4) * handling)
        return cost + (prepared.base_cost or Cost())

    def within_limits(self, guard: Guard) -> "_Lineup":
        """Return the lineup made just cheap enough for the guard, or else as cheap as it gets."""
        lineup, last = self, max(map(self.fallback_count, self.choices)) - 1
        while lineup.fallback < last and not guard.allows(lineup.cost()):
            lineup = replace(lineup, fallback=lineup.fallback + 1)
        return lineup


def _without_unsuited(lineup: _Lineup, guard: Guard) -> tuple[_Lineup, dict[str, str]]:
    """Leave out the methods that cannot take the data, or cost too much; give each one's reason."""
    data, left_out = lineup.prepared.data, dict[str, str]()
    for choice in lineup.choices:
        if data.weights is not None and not METHODS[choice.method].takes_weights:
            left_out[choice.method] = "takes no weights"
    for choice in lineup.choices:
        if data.field is COMPLEX and not METHODS[choice.method].takes_complex:
            left_out.setdefault(choice.method, "takes no complex data")
    usable = [choice for choice in lineup.choices if choice.method not in left_out]

    def operations(choice: MethodChoice) -> float:
        return lineup.method(choice).price(*data.fitted_shape).operations

    costly = [
        choice
        for choice in usable
        if choice.build().price(*data.fitted_shape).may_be_left_out
        and lineup.fallback_count(choice) == 1  # one that can be made cheaper is never left out
        # Nor is one for which knowledge was sent.
        and {*lineup.knowledge}.isdisjoint(knowledge_taken_by(METHODS[choice.method]))
    ]
    kept = [choice for choice in usable if choice not in costly]
    most = max(sum(map(operations, kept)), _NEGLIGIBLE_OPERATIONS)
    for choice in costly:
        if operations(choice) > most:
            left_out[choice.method] = "would take longer than all the others together"
        elif not guard.allows(replace(lineup, choices=[*kept, choice]).cost()):
            left_out[choice.method] = "would take the comparison over a limit"
        else:
            kept.append(choice)
    return replace(lineup, choices=[choice for choice in usable if choice in kept]), left_out


def _table_row(
    choice: MethodChoice,
    method: Method,
    standing: comparison.Standing,
    options: CompareOptions,
    *,
    has_portfolio: bool,
) -> dict[str, Any]:
    """Return one method's row of the reply. Its likelihood stays that of single samples.

    Log-ratios have no portfolio, since even weights on them have no volatility under any method.
    """
    periods = options.periods
    volatility = standing.portfolio_volatility if has_portfolio else None
    return {
        "method": choice.method,
        "label": choice.label,
        "standardize": choice.standardize,
        "robust": bool(choice.robust),
        "half_life": choice.half_life or options.half_life,
        "knowledge": list(knowledge_given_to(method)),
        **{key: value for key, value in vars(standing).items() if key != "unused"},
        "portfolio_volatility": volatility and volatility * math.sqrt(periods),
        "losses": standing.losses and losses_of_sum(standing.losses, periods),
    }
