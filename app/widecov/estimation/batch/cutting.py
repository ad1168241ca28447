"""Choosing how to cut the arrays of a batch into its problems."""

from collections.abc import Mapping

from widecov.errors import UnusableError
from widecov.estimation.batch.problems import Problems, refusal
from widecov.estimation.batch.runs import Runs
from widecov.estimation.batch.slices import Slices
from widecov.estimation.options.requests import BatchOptions
from widecov.runtime.guard import Guard
from widecov.tables.table import Table


def problems_of(tables: Mapping[str, Table], options: BatchOptions, guard: Guard) -> Problems:
    is_stack, is_cut = tables["data"].values.ndim == 3, bool(options.window or options.by)
    if options.step and not options.window:
        raise refusal("`step` is the distance between windows. Set `window` too, or omit it")
    if is_stack and is_cut:
        raise refusal(
            "`window` and `by` cut one table into problems, but `data` is a stack of them already. "
            "Leave them out, or send one table"
        )
    if not (is_stack or is_cut):
        raise refusal(
            "`data` is one table, and nothing says how to cut it into problems. Set `window` or "
            "`by`, or send a b × n × p array"
        )
    problems = Slices(tables, options, guard) if is_stack else Runs(tables, options, guard)
    for name, table in tables.items():
        if table.values.ndim == 3 and len(table.values) != len(problems):
            raise UnusableError(
                "invalid_shape",
                f"`{name}` has {len(table.values):,} matrices for {len(problems):,} problems. Send "
                "one for each, or a single matrix that they all share.",
            )
    return problems
