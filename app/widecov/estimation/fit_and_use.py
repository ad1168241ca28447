"""An estimate in one call: the fit, and then its outputs."""

import contextlib

from widecov.estimation.fit import fit_for_use
from widecov.estimation.options.requests import EstimateOptions
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.use import read_outputs
from widecov.formats.base import Result
from widecov.runtime.guard import Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table

_SMALL_SIDE = 256  # BLAS threads only slow such matrices down, however many steps there are


def one_thread_if_small(tables: dict[str, Table]) -> contextlib.AbstractContextManager[None]:
    is_small = all(max(table.values.shape) <= _SMALL_SIDE for table in tables.values())
    return blas_threads() if is_small else contextlib.nullcontext()


def estimate(
    tables: dict[str, Table], options: EstimateOptions, guard: Guard, *, as_text: bool = False
) -> Result:
    """Both steps at once. `as_text` says how the caller will write the result, for its cost."""
    wanted = Wanted.of(options, as_text=as_text)
    wanted.check(tables)
    with one_thread_if_small(tables):
        fitted, rows = fit_for_use(tables, options, guard, wanted)
        return read_outputs(fitted, wanted, rows, guard)
