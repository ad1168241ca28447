"""A batch from top to bottom: cut it into problems, plan them, answer them, gather the answers."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from widecov.core.linalg import blocks
from widecov.core.method import Method, can_stack, with_knowledge
from widecov.core.number_fields import field_of
from widecov.errors import UnusableError
from widecov.estimation import costs, treatments
from widecov.estimation.batch import single, stacked
from widecov.estimation.batch.gathering import BatchReply
from widecov.estimation.batch.problems import BYTES_PER_PROBLEM, Problems, problems_of
from widecov.estimation.inputs.alignment import Variables
from widecov.estimation.inputs.selection import numeric_markers
from widecov.estimation.options.requests import BatchOptions
from widecov.estimation.outputs.structure import TEXT_BYTES_PER_NUMBER
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.plan import Plan
from widecov.formats.base import Result
from widecov.runtime import helpers
from widecov.runtime.guard import Cost, Guard, checkpoint
from widecov.runtime.threads import blas_threads, map_on_threads, usable_cores
from widecov.tables.table import Table
from widecov.vocabulary.arrays import KNOWLEDGE_ARRAYS

_WORTH_HELPERS = 2e10  # operations, below which no batch runs for long enough
_TASK_OPERATIONS, _TASK_PROBLEMS, _TASK_BYTES = 2e9, 32, 2**23
_REPORT_BYTES = 20_000  # the `parameters` of a method that lists what it tried


def estimate_many(
    tables: dict[str, Table], options: BatchOptions, guard: Guard, *, as_text: bool = False
) -> Result:
    """Answer a batch, with what a single call would give for each of its problems.

    `as_text` says that the caller will write the result as text, which costs more memory.
    """
    wanted, method = Wanted.of(options, as_text=as_text), options.build()
    wanted.check(tables)
    treatments.refuse_conflicts(options, tables)
    with guard.stage("prepare"), blas_threads():
        problems = problems_of(tables, options, guard)
        variables = _variables(problems, options)
        if (chosen := wanted.chosen(variables.kept)) is not None:
            wanted = replace(wanted, numbers=variables.kept.numbers[chosen].tolist())
        reply = BatchReply(problems, wanted, variables)
        known = [name for name in KNOWLEDGE_ARRAYS if name in tables]
        method = with_knowledge(method.for_field(variables.field), known)
        held = Cost(memory=2 * costs.holding(tables).memory) + costs.aligning(tables, 0)

        def shared_cost() -> Cost:
            return held + Cost(memory=_reply_bytes(method, problems, reply, variables, as_text))

        guard.check(shared := shared_cost())
        planner = single.Planner(guard, len(problems), shared)
        may_stack = stacked.can_stack_batch(method, options, wanted, tables)
        plans = dict(_plans(problems, options, wanted, guard, planner, reply))
        if planner.effect_labels:  # which only the problems' own rows could show
            reply.label_effects(list(planner.effect_labels))
            shared = shared_cost()
        helper_count = _admit(list(plans.values()), shared, guard, may_stack=may_stack)

    with guard.stage("fit"):
        if stacked.can_stack_batch(method, options, wanted, tables):
            stacker = stacked.Stacker(method, problems, options, wanted, variables)
            for block in map_on_threads(stacker.answer, stacker.blocks(list(plans))):
                checkpoint()
                reply.add_block(block)
        left = {index: plan for index, plan in plans.items() if reply.lacks(index)}
        if may_stack:
            guard.spend(sum(plan.handling for plan in left.values()))
        for index, answer in _single_answers(left, problems, options, wanted, helper_count):
            reply.add(index, answer)
        return reply.result(
            {"method": method.name, **options.applied_options, **variables.field.reply_fields}
        )


def _variables(problems: Problems, options: BatchOptions) -> Variables:
    """Return the variables of the reply, of which a problem may drop some."""
    whole = problems.whole
    covariates = [each.number for each in whole.among_variables]
    kept = whole.data.variables.only(~np.isin(whole.data.variables.numbers, covariates))
    return Variables(kept, whole.sent, numeric_markers(options), (), field_of(whole.data.values))


def _reply_bytes(
    method: Method, problems: Problems, reply: BatchReply, variables: Variables, as_text: bool
) -> int:
    """Return the memory for the whole reply, and for the stacks that are under way at once."""
    parts, p = variables.field.parts, len(variables.kept.numbers)
    rank = method.price(parts * max(problems.sizes), parts * p).form_rank
    memory = parts * reply.cells(rank) * (8 + TEXT_BYTES_PER_NUMBER * as_text)
    memory += len(problems) * (BYTES_PER_PROBLEM + _REPORT_BYTES * method.tunes_itself)
    return memory + can_stack(method) * stacked.memory(problems, p, usable_cores())


def _plans(
    problems: Problems,
    options: BatchOptions,
    wanted: Wanted,
    guard: Guard,
    planner: single.Planner,
    reply: BatchReply,
) -> Iterator[tuple[int, Plan]]:
    """Yield each problem's index and plan. One that cannot be planned gets its error in `reply`."""
    by_size, total = dict[int, Plan](), 0.0
    goes_by_size = problems.priced_by_size(numeric_markers(options))
    # To plan a problem is to clean it, which may take long where each must be planned by itself.
    p, beside = problems.whole.data.values.shape[1], problems.beside.values()
    rows = sum(math.prod(table.values.shape[-2:]) for table in beside) // p
    singly = (n for n, by_it in zip(problems.sizes, goes_by_size, strict=True) if not by_it)
    guard.spend(sum(costs.handling(n + rows, p) for n in singly) / 2)
    for index, n in enumerate(problems.sizes):
        if not index % 4096:
            checkpoint()
        try:
            if not (goes_by_size[index] and (plan := by_size.get(n))):
                plan = planner.plan(problems[index], options, wanted)
                guard.check(Cost(total + plan.arithmetic))  # so that a refusal comes early
                by_size |= {n: plan} if goes_by_size[index] else {}
        except UnusableError as error:
            if goes_by_size[index]:  # but its like will have to be planned too
                guard.spend(costs.handling(n + rows, p) / 2)
            reply.add(index, single.failure(error, options.n_samples or n))
        else:
            total += plan.arithmetic
            yield index, plan


def _admit(plans: list[Plan], shared: Cost, guard: Guard, *, may_stack: bool) -> int:
    """Have the guard accept the whole batch's cost, and return how many helper processes fit in.

    Stacked problems are not handled one by one, so that is charged later, for those that are left.
    """
    distinct = {plan.cost for plan in plans}
    one = max((cost.memory for cost in distinct), default=0)
    widths = sum((Cost(0, 0, c.dense_variables, c.text_variables) for c in distinct), Cost())
    arithmetic = sum(plan.arithmetic for plan in plans)
    handling = 0 if may_stack else sum(plan.handling for plan in plans)
    alone = shared + widths + Cost(arithmetic + handling, one + min(one * len(plans), _TASK_BYTES))
    count = min(usable_cores(), len(plans)) - 1 if arithmetic > _WORTH_HELPERS else 0
    # A helper's task and its answers are held here too, on their way.
    each = helpers.BYTES_PER_HELPER + 3 * one
    while count and not guard.allows(alone + Cost(memory=count * each)):
        count -= 1
    guard.admit(alone + Cost(memory=count * each))
    return count


def _single_answers(
    plans: dict[int, Plan],
    problems: Problems,
    options: BatchOptions,
    wanted: Wanted,
    helper_count: int,
) -> Iterator[tuple[int, single.Answer]]:
    """Yield each problem's index and answer, in any order, fitting them one at a time.

    The work is shared between this process and `helper_count` others.
    """
    indices, dearest = (
        list(plans),
        max((each.arithmetic for each in plans.values()), default=1),
    )
    largest = max((each.cost.memory for each in plans.values()), default=1)
    size = min(math.ceil(_TASK_OPERATIONS / dearest), _TASK_PROBLEMS, _TASK_BYTES // largest)
    tasks = [indices[some] for some in blocks(len(indices), size)]
    for number, answers in helpers.map_with_helpers(
        single.answers,
        lambda number: ([(problems[k], plans[k].effort) for k in tasks[number]], options, wanted),
        len(tasks),
        helper_count,
    ):
        yield from zip(tasks[number], answers, strict=True)
