"""From a Table to a Dataset: its layout, names, weights, exclusions and gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import precision_of
from widecov.errors import UnusableError
from widecov.estimation.inputs import include_exclude, missing_values, transforms, weighting
from widecov.estimation.options.requests import ReadOptions, SampleOptions
from widecov.estimation.warnings import about_names
from widecov.formats.base import WEIGHTS
from widecov.tables.grids.cells import parse_number
from widecov.tables.table import Table


def as_sent(table: Table, *, transposed: bool = False) -> Dataset:
    n, p = table.values.shape
    row_numbers = np.arange(1, n + 1) if table.row_numbers is None else table.row_numbers
    numbers = np.arange(1, p + 1) if table.column_numbers is None else table.column_numbers
    rows, columns = Axis("row", row_numbers), Axis("column", numbers, table.columns)
    values = table.values.view(np.uint8) if table.values.dtype.kind == "b" else table.values
    epsilon = precision_of(table.values.dtype) if table.epsilon is None else table.epsilon
    if transposed:
        values, rows, columns = values.T, columns, replace(rows, names=table.labels)
        epsilon = float(np.max(epsilon))
    return Dataset(values, rows, columns, epsilon=epsilon, notices=table.notices)


def refuse_text(table: Table, data: Dataset) -> None:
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


def with_names(data: Dataset, names: Sequence[str] | None) -> Dataset:
    if names is None:
        return data
    if len(names) != (p := data.values.shape[1]):
        raise UnusableError(
            "invalid_option",
            f"`variables` has {len(names):,} names for {p:,} variables. Give one for each, or "
            "check `layout`.",
        )
    return replace(data, variables=replace(data.variables, names=names))


def to_dataset(tables: Mapping[str, Table], options: SampleOptions) -> tuple[Dataset, Axis]:
    """Also the variables that were sent, before any were left out."""
    table = tables["data"]
    data = with_names(as_sent(table, transposed=options.transposed), options.variables)
    sent, labels = data.variables, table.columns if options.transposed else table.labels
    data = weighting.attached(data, tables.get(WEIGHTS), labels, options)
    ignored = table.ignored | {options.sample_weights or ""}
    data = include_exclude.select(data, options.include, options.exclude, ignored)
    refuse_text(table, data)
    data = data.noting(*about_names.doubts(data.samples, data.variables, "data"))
    data = missing_values.doubt_markers(missing_values.mark_missing(data, numeric_markers(options)))
    if options.transform != "none":
        data = transforms.transformed(data, options.transform)
    if options.follows_time:
        data = data.noting(*about_names.newest_first(labels))
    data = weighting.aged(data, options.half_life)
    data = missing_values.settle_gaps(data, options.missing)
    return data.weighted(data.weights), sent
