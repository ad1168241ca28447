"""From a table to observations: its layout, names, exclusions and gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from widecov.core.linalg import EPS, Array
from widecov.core.samples.axis import Axis
from widecov.core.samples.sample import effective_count, precision_of
from widecov.errors import UnusableError
from widecov.estimation.inputs import include_exclude, missing_values, transforms, weighting
from widecov.estimation.inputs.missing_values import Observations
from widecov.estimation.options.requests import ReadOptions, SampleOptions, given_twice
from widecov.estimation.warnings import about_names
from widecov.formats.base import WEIGHTS
from widecov.tables import dates
from widecov.tables.grids.cells import parse_number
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
    weights: Array | None  # one for each clean sample, positive and not all equal
    has_gaps: bool  # that are still to be imputed

    @property
    def effective_samples(self) -> float:
        return (
            float(len(self.clean.values)) if self.weights is None else effective_count(self.weights)
        )


def clean_data(tables: Mapping[str, Table], options: SampleOptions) -> Data:
    table = tables["data"]
    data = with_names(observations(table, transposed=options.transposed), options.variables)
    sent, samples = data.variables, data.samples
    labels = table.columns if options.transposed else table.labels
    weights = None
    if WEIGHTS in tables:
        if options.sample_weights is not None:
            raise given_twice(WEIGHTS)
        weights = weighting.from_table(
            tables[WEIGHTS], labels, samples, options.transform != "none"
        )
    elif options.sample_weights is not None:
        data, weights = weighting.from_column(data, options.sample_weights)
    ignored = table.ignored | {options.sample_weights or ""}
    data = include_exclude.select(data, options.include, options.exclude, ignored)
    refuse_text(table, data)
    data = replace(
        data, notices=(*data.notices, *about_names.doubts(data.samples, data.variables, "data"))
    )
    data = missing_values.doubt_markers(missing_values.mark_missing(data, numeric_markers(options)))

    epsilon = _precision(table, data.variables, options)
    if options.transform != "none":
        data, growth = transforms.transformed(data, options.transform)
        epsilon = epsilon * growth
    if options.follows_time and dates.runs_backward(labels):
        message = (
            "The samples are dated newest first, but were taken as oldest first. Reverse them."
        )
        data = data.noting("newest_first", message)

    given = None if weights is None else _following(weights, samples, data.samples)
    weights = weighting.combined(given, options.half_life, data.samples)
    before = data
    if weights is not None and not weights.all():
        data, weights = data.only_samples(weights > 0), weights[weights > 0]
    weighed, data = data.samples, missing_values.close_gaps(data, options.missing, weights)
    if weights is not None:
        weights = _following(weights, weighed, data.samples)
        weights = None if np.ptp(weights) <= 4 * EPS * weights.max() else weights
    epsilon = _following(epsilon, before.variables, data.variables) if np.ndim(epsilon) else epsilon
    has_gaps = options.missing == "impute" and bool(np.isnan(data.values).any())
    return Data(data, sent, epsilon, weights, has_gaps)


def _following(values: Any, before: Axis, after: Axis) -> Array:
    """Of values that went with `before`, those of the samples or variables that are left."""
    return np.asarray(values)[np.isin(before.numbers, after.numbers)]


def _precision(table: Table, variables: Axis, options: SampleOptions) -> Array | float:
    if table.epsilon is None:
        return precision_of(table.values.dtype)
    if options.transposed:
        return float(table.epsilon.max())
    return _following(table.epsilon, observations(table).variables, variables)
