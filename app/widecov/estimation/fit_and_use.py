"""An estimate in one call: the fit, and then its outputs."""

from widecov.estimation.fit import fit_for_use
from widecov.estimation.options.requests import EstimateOptions
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.use import read_outputs
from widecov.formats.base import Result
from widecov.runtime.guard import Guard
from widecov.tables.table import Table


def estimate(
    tables: dict[str, Table], options: EstimateOptions, guard: Guard, *, as_text: bool = False
) -> Result:
    """Both steps at once. `as_text` says how the caller will write the result, for its cost."""
    wanted = Wanted.of(options, as_text=as_text)
    wanted.check(tables)
    fitted, rows = fit_for_use(tables, options, guard, wanted)
    return read_outputs(fitted, wanted, rows, guard)
