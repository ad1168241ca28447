"""From a table to observations: its layout, names, exclusions and gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from widecov.core.linalg import Array
from widecov.core.sample import precision_of
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.options import ReadOptions, SampleOptions
from widecov.tables import gaps
from widecov.tables.gaps import Observations
from widecov.tables.grids.cells import parse_number
from widecov.tables.naming import Axis
from widecov.tables.table import Table


def observations(table: Table, *, transposed: bool = False) -> Observations:
    n, p = table.values.shape
    row_numbers = np.arange(1, n + 1) if table.row_numbers is None else table.row_numbers
    numbers = np.arange(1, p + 1) if table.column_numbers is None else table.column_numbers
    rows, columns = Axis("row", row_numbers), Axis("column", numbers, table.columns)
    values = table.values.view(np.uint8) if table.values.dtype.kind == "b" else table.values
    if transposed:
        return Observations(values.T, columns, replace(rows, names=table.labels), table.notices)
    return Observations(values, rows, columns, table.notices)


def refuse_text(table: Table, data: Observations) -> None:
    """Text in a cell is an error only in a column that is still in use."""
    columns = data.variables if data.variables.word == "column" else data.samples
    for number in np.intersect1d(list(table.faults), columns.numbers)[:1]:
        raise UnusableError("not_a_number", table.faults[int(number)])


def numeric_markers(options: ReadOptions) -> list[float]:
    numbers = (
        parse_number(text.strip(), "comma" if "," in text else "point")
        for text in options.na_values
    )
    return [number for number in numbers if number is not None]


def with_names(data: Observations, names: Sequence[str] | None) -> Observations:
    if names is None:
        return data
    if len(names) != (p := data.values.shape[1]):
        raise UnusableError(
            "invalid_option",
            f"`variables` has {len(names):,} names for {p:,} variables. Give one for each, or "
            "check `layout`.",
        )
    return replace(data, variables=replace(data.variables, names=names))


@dataclass(frozen=True)
class Data:
    """`data`, cleaned, with the variables that it first had."""

    clean: Observations
    sent: Axis
    epsilon: Array | float


def clean_data(table: Table, options: SampleOptions) -> Data:
    transposed = options.transposed
    data = with_names(observations(table, transposed=transposed), options.variables)
    sent = data.variables
    data = _excluding(data, options.exclude, table.ignored)
    refuse_text(table, data)
    data = gaps.doubt_markers(gaps.mark_missing(data, numeric_markers(options)))
    data = gaps.close_gaps(data, options.missing)
    if table.epsilon is None:
        return Data(data, sent, precision_of(table.values.dtype))
    if transposed:
        return Data(data, sent, float(table.epsilon.max()))
    return Data(data, sent, table.epsilon[np.isin(sent.numbers, data.variables.numbers)])


def _excluding(data: Observations, wanted: list[str], ignored: frozenset[str]) -> Observations:
    """By a variable's name, else by a column's name, else by a column's number."""
    if not wanted:
        return data
    columns = "variables" if data.variables.word == "column" else "samples"
    axes = {"variables": data.variables, "samples": data.samples}
    kept = {key: np.ones(len(axis.numbers), dtype=bool) for key, axis in axes.items()}
    left = set(wanted)
    for key, names in (
        ("variables", data.variables.names),
        (columns, axes[columns].names),
        (columns, [str(number) for number in axes[columns].numbers]),
    ):
        kept[key][[index for index, name in enumerate(names or ()) if name in left]] = False
        left.difference_update(names or ())
    if unknown := sorted(left - ignored):
        raise UnusableError(
            "invalid_option",
            f"`exclude` names no column of `data`: {listing([quote(u) for u in unknown])}. Give "
            "names as they stand in the header, or numbers counting from 1.",
        )
    if not (kept["variables"].any() and kept["samples"].any()):
        raise UnusableError("invalid_option", "`exclude` leaves nothing of `data`. Exclude less.")
    data = data if kept["variables"].all() else data.only_variables(kept["variables"])
    return data if kept["samples"].all() else data.only_samples(kept["samples"])
