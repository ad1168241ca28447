"""The second of two steps: a fitted object in, and the outputs that are wanted out."""

from collections.abc import Collection, Mapping, Sequence

from widecov.errors import UnusableError
from widecov.estimation import costs
from widecov.estimation.fit import Fitted
from widecov.estimation.inputs.alignment import Alignment, Rows
from widecov.estimation.outputs import compute
from widecov.formats.base import Result
from widecov.runtime.guard import UNGUARDED, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.outputs import OUTPUTS


def use(
    fitted: Fitted,
    wanted: Sequence[str],
    tables: Mapping[str, Table],
    guard: Guard = UNGUARDED,
    *,
    as_text: bool = False,
) -> Result:
    """`tables` holds `points` and `rhs` (each k × p), as far as the wanted outputs need them."""
    require_arrays(wanted, tables)
    with guard.stage("prepare"):
        guard.admit(
            fitted.structure.using(wanted, costs.row_cells(tables), as_text=as_text)
            + costs.holding(tables)
            + costs.point_regressors(tables, fitted.variables.regressors)
        )
        rows = Alignment(fitted.variables).rows(tables)
    return read_outputs(fitted, wanted, rows, guard)


def require_arrays(wanted: Sequence[str], present: Collection[str]) -> None:
    for name in wanted:
        if (needs := OUTPUTS[name].needs) and needs not in present:
            raise UnusableError(
                "missing_array",
                f"`{name}` is computed for `{needs}`, which is absent. Send it too, in JSON, npz "
                "or a form.",
            )


def read_outputs(fitted: Fitted, wanted: Sequence[str], rows: Rows, guard: Guard) -> Result:
    cost = fitted.structure.using(wanted, sum(values.size for values in rows.values.values()))
    with blas_threads(cost.operations), guard.stage("outputs"):
        expected = fitted.mean
        if fitted.effects and rows.regressors is not None:
            expected = expected + fitted.effects.of(rows.regressors)
        query = compute.Query(fitted.form, expected, fitted.scaled_condition, **rows.values)
        arrays = {name: compute.compute(name, query) for name in wanted}
    summary = {**fitted.summary, "mean": fitted.mean}
    summary["warnings"] = [*summary["warnings"], *rows.notices]
    if rows.labels:
        summary["row_labels"] = rows.labels
    return Result(summary, arrays)
