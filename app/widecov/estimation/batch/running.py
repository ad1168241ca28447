"""A batch from start to end: its cost admitted as a whole, and its problems shared out."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from widecov.core.linalg import blocks
from widecov.core.method import can_stack
from widecov.core.number_fields import field_with
from widecov.errors import UnusableError
from widecov.estimation import costs, treatments
from widecov.estimation.batch import single, stacked
from widecov.estimation.batch.gathering import Gathering
from widecov.estimation.batch.problems import BYTES_PER_PROBLEM, Problems, problems_of
from widecov.estimation.inputs.alignment import Variables
from widecov.estimation.inputs.selection import numeric_markers
from widecov.estimation.options.requests import BatchOptions
from widecov.estimation.outputs.structure import TEXT_BYTES_PER_NUMBER
from widecov.estimation.outputs.wanted import Wanted
from widecov.formats.base import Result
from widecov.runtime import helpers
from widecov.runtime.guard import Cost, Guard, checkpoint
from widecov.runtime.threads import blas_threads, in_parallel, usable_cores
from widecov.tables.table import Table

_WORTH_HELPERS = 2e10  # operations, below which no batch runs for long enough
_TASK_OPERATIONS, _TASK_PROBLEMS = 2e9, 32
_REPORT_BYTES = 20_000  # the `parameters` of a method that lists what it tried


def estimate_many(
    tables: dict[str, Table], options: BatchOptions, guard: Guard, *, as_text: bool = False
) -> Result:
    """`as_text` says how the caller will write the result, for its cost."""
    wanted, method = Wanted.of(options, as_text=as_text), options.build()
    wanted.check(tables)
    treatments.check(options, tables)
    with guard.stage("prepare"), blas_threads():
        problems = problems_of(tables, options, guard)
        variables = _variables(problems, options)
        if (chosen := wanted.chosen(variables.kept)) is not None:
            wanted = replace(wanted, numbers=variables.kept.numbers[chosen].tolist())
        gathering = Gathering(problems, wanted, variables)
        parts, p = variables.parts, len(variables.kept.numbers)
        method = method.for_field(field_with(parts))
        rank = method.price(parts * max(problems.sizes), parts * p).form_rank
        memory = parts * gathering.cells(rank) * (8 + TEXT_BYTES_PER_NUMBER * as_text)
        memory += len(problems) * (BYTES_PER_PROBLEM + _REPORT_BYTES * method.tunes_itself)
        memory += can_stack(method) * stacked.memory(problems, p, usable_cores())
        held = Cost(memory=memory + 2 * costs.holding(tables).memory)
        guard.check(held := held + costs.aligning(tables, 0))
        prices = dict(_priced(problems, options, wanted, guard, held, gathering))
        helper_count = _admit(list(prices.values()), held, guard)

    with guard.stage("fit"):
        stacker = stacked.Stacker(problems, options, wanted, variables)
        for block in in_parallel(stacker.answer, stacker.blocks(list(prices))):
            checkpoint()
            gathering.add_block(block)

        left = list(filter(gathering.lacks, prices))
        dearest = max((prices[index].operations for index in left), default=1)
        size = min(math.ceil(_TASK_OPERATIONS / dearest), _TASK_PROBLEMS)
        tasks = [left[some] for some in blocks(len(left), size)]
        for number, answers in helpers.shared_out(
            single.answers,
            lambda number: ([(problems[k], prices[k]) for k in tasks[number]], options, wanted),
            len(tasks),
            helper_count,
        ):
            for index, answer in zip(tasks[number], answers, strict=True):
                gathering.add(index, answer)
        facts = {"method": method.name, **options.facts}
        facts |= {"complex": True} if variables.is_complex else {}
        return gathering.result(facts)


def _variables(problems: Problems, options: BatchOptions) -> Variables:
    """Those of the reply, of which a problem may drop some."""
    whole = problems.whole
    covariates = [each.number for each in whole.among_variables]
    kept = whole.data.variables.only(~np.isin(whole.data.variables.numbers, covariates))
    is_complex = whole.data.values.dtype.kind == "c"
    return Variables(kept, whole.sent, numeric_markers(options), (), is_complex)


def _priced(
    problems: Problems,
    options: BatchOptions,
    wanted: Wanted,
    guard: Guard,
    held: Cost,
    gathering: Gathering,
) -> Iterator[tuple[int, Cost]]:
    """Each problem that can be begun, with its cost. The others go to `gathering`."""
    pricing, known, total = single.Pricing(guard, len(problems), held), dict[int, Cost](), 0.0
    are_alike = problems.cost_by_size(numeric_markers(options))
    for index, n in enumerate(problems.sizes):
        try:
            if not (are_alike[index] and (cost := known.get(n))):
                cost = pricing.cost_of(problems[index], options, wanted)
                guard.check(Cost(total + cost.operations))  # so that a refusal comes early
                known |= {n: cost} if are_alike[index] else {}
        except UnusableError as error:
            gathering.add(index, single.failure(error, options.n_samples or n))
        else:
            total += cost.operations
            yield index, cost


def _admit(prices: list[Cost], held: Cost, guard: Guard) -> int:
    """Returns how many helpers there is room for."""
    distinct = set(prices)
    one = max((cost.memory for cost in distinct), default=0)
    widths = sum((Cost(0, 0, c.dense_variables, c.text_variables) for c in distinct), Cost())
    alone = held + widths + Cost(sum(cost.operations for cost in prices), one)
    count = min(usable_cores(), len(prices)) - 1 if alone.operations > _WORTH_HELPERS else 0
    # A helper's task and its answers are held here too, on their way.
    each = helpers.BYTES_EACH + 3 * one
    while count and not guard.allows(alone + Cost(memory=count * each)):
        count -= 1
    guard.admit(alone + Cost(memory=count * each))
    return count
