"""Selecting the data from a Table: its layout, names, order, weights, covariates and exclusions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from widecov.core.linalg import Indices
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset, precision_of
from widecov.errors import UnusableError, quote
from widecov.estimation.inputs import (
    complex_data,
    covariates,
    include_exclude,
    matrix_layout,
    weighting,
)
from widecov.estimation.inputs.by_sample import DescribedRows, keys_of
from widecov.estimation.inputs.covariates import Columns, Covariate, take_cells
from widecov.estimation.inputs.time_order import SampleDates
from widecov.estimation.inputs.transforms import Logs
from widecov.estimation.options.parsing import given_twice
from widecov.estimation.options.requests import ReadOptions, SampleOptions
from widecov.tables.grids.cells import parse_number
from widecov.tables.table import Table
from widecov.vocabulary.arrays import ARRAYS_OR_COLUMNS, COVARIATES, EXPOSURES, WEIGHTS


def dataset_of(table: Table, *, transposed: bool = False) -> Dataset:
    """Convert a table to a Dataset of samples by variables, transposing it if asked."""
    n, p = table.values.shape
    row_numbers = np.arange(1, n + 1) if table.row_numbers is None else table.row_numbers
    numbers = np.arange(1, p + 1) if table.column_numbers is None else table.column_numbers
    file_rows, moved = table.file_rows, table.file_rows is not None
    rows = Axis("row", row_numbers, table.labels if moved else None, moved)
    columns = Axis("column", numbers, table.columns, table.is_pivoted)
    values = table.values.view(np.uint8) if table.values.dtype.kind == "b" else table.values
    epsilon = precision_of(table.values.dtype) if table.epsilon is None else table.epsilon
    if transposed:
        values, rows, columns = values.T, columns, replace(rows, names=table.labels)
        epsilon, file_rows = float(np.max(epsilon)), None if file_rows is None else file_rows.T
    notices = table.notices
    return Dataset(values, rows, columns, epsilon=epsilon, notices=notices, file_rows=file_rows)


def refuse_text(table: Table, data: Dataset) -> None:
    """Refuse a cell of text, if its column is still in use."""
    if not table.faults:
        return
    columns = data.variables if data.variables.word == "column" else data.samples
    for number in np.intersect1d(list(table.faults), columns.numbers)[:1]:
        raise UnusableError("not_a_number", table.faults[int(number)])


def numeric_markers(options: ReadOptions) -> list[float]:
    """Return the missing-value markers in the option `na_values` that are numbers, such as -999."""
    numbers = (
        parse_number(text.strip(), "comma" if "," in text else "point")
        for text in options.na_values
    )
    return [number for number in numbers if number is not None]


def with_names(data: Dataset, names: Sequence[str] | None) -> Dataset:
    """Return the data with the names that the option `variables` gives, if it gives any."""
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
class Selection:
    """The part of a table that the options choose, with its covariates beside it.

    A batch cuts its problems out of one. Each treatment then returns a cleaner one.
    """

    data: Dataset
    sent: Axis  # the variables, before any were left out
    columns: Columns  # the covariates that have cells of their own, one for each sample
    among_variables: list[Covariate]  # the covariates that are still in `data`
    labelled: Axis  # the samples with their labels, before any treatment dropped some
    # What the treatments settle, and a fit's points will need.
    covariates: Sequence[Covariate] = ()  # with their levels
    logs: Logs | None = None

    def only(self, rows: Indices) -> "Selection":
        """Return the selection of these rows, in this order."""
        columns = [(each, take_cells(cells, rows)) for each, cells in self.columns]
        data, labelled = self.data.only_samples(rows), self.labelled.only(rows)
        return replace(self, data=data, columns=columns, labelled=labelled)

    def with_data(self, data: Dataset) -> "Selection":
        """Return the selection with other data, and its covariates cut to the samples left."""
        if data is self.data:
            return self
        columns = covariates.follow_samples(self.columns, self.data.samples, data.samples)
        return replace(self, data=data, columns=columns)

    def without_covariates(self, only: Sequence[str] | None = None) -> "Selection":
        """Move the covariates out of `data` and into `columns`: all, or those that `only` names."""
        if not self.among_variables:
            return self
        moving = [c for c in self.among_variables if only is None or any(map(c.is_called, only))]
        data, columns = covariates.split_off(self.data, moving)
        staying = [each for each in self.among_variables if each not in moving]
        return replace(self, data=data, columns=self.columns + columns, among_variables=staying)


def select_data(tables: Mapping[str, Table], options: SampleOptions) -> Selection:
    """Select the data that the options choose, oldest first if an option needs that order."""
    selection, dates, places = select_in_file_order(tables, options)
    order, notices = dates.order_of(places)
    selection = selection if isinstance(order, slice) else selection.only(order)
    return selection.with_data(selection.data.with_notices(*notices))


def select_in_file_order(
    tables: Mapping[str, Table], options: SampleOptions, apart: Covariate | None = None
) -> tuple[Selection, SampleDates, Indices]:
    """Select the data that the options choose, with the samples as the file has them.

    It also returns the dates that were sent, and each selected sample's place among them. `apart`
    is a column that groups the samples, and so is no variable.
    """
    table = tables["data"]
    table = matrix_layout.with_numbered_rows(table) if options.input == "covariance" else table
    data = with_names(dataset_of(table, transposed=options.transposed), options.variables)
    sent, samples = data.variables, data.samples
    labels = table.columns if options.transposed else table.labels
    dates = _dates_of(table, labels, options)
    for name in ARRAYS_OR_COLUMNS:
        if name in tables and getattr(options, name) not in (None, []):
            raise given_twice(name)
    if options.sample_weights is not None:
        data = weighting.weights_from_column(data, options.sample_weights)
    ignored = table.ignored | {options.sample_weights or ""}
    if apart:
        data = data.only_variables(data.variables.numbers != apart.number)
        ignored |= {apart.name or "", str(apart.number)}
    columns, among_variables = Columns(), list[Covariate]()
    if options.covariates:
        columns, among_variables = covariates.covariates_named_in(data, table, options.covariates)

    spared = [each.number for each in among_variables]
    include = [term for term in options.include if not (table.is_pivoted and term in table.ignored)]
    data = include_exclude.keep_included(data, include, options.exclude, ignored, spared)
    columns = covariates.follow_samples(columns, samples, data.samples)
    places = samples.numbers.searchsorted(data.samples.numbers)
    if WEIGHTS in tables or COVARIATES in tables:
        keys = keys_of(labels, None if options.transposed else table)
        spare = dates.oldest if options.takes_changes and not apart else None
        rows = DescribedRows(labels, keys, len(samples.numbers), places, spare)
        if WEIGHTS in tables:
            data = weighting.weights_from_table(data, tables[WEIGHTS], rows)
        if COVARIATES in tables:
            data, columns = covariates.covariates_from_table(
                data, tables[COVARIATES], rows, numeric_markers(options), options.categorical
            )
    _check_covariate_options([each for each, _ in columns] + among_variables, options, tables)
    refuse_text(table, data)
    data = complex_data.check_selection(data, table, options)
    if options.input == "covariance":
        data = matrix_layout.match_rows_to_columns(data, sent, table)
    else:
        data = matrix_layout.warn_if_hidden_covariance(data, table)
    labelled = replace(samples, names=labels)
    labelled = labelled if len(places) == len(samples.numbers) else labelled.only(places)
    return Selection(data, sent, columns, among_variables, labelled), dates, places


def _dates_of(table: Table, labels: Sequence[str] | None, options: SampleOptions) -> SampleDates:
    """Return the samples' dates: the table's own, or its labels if an option needs time order."""
    if table.dates:
        return SampleDates(table.dates.cells, table.dates.name)
    return SampleDates(labels if options.follows_time else None)


def _check_covariate_options(
    found: Sequence[Covariate], options: SampleOptions, tables: Mapping[str, Table]
) -> None:
    """Refuse a `categorical` that names no covariate or exposure, and `ddof` beside a covariate."""
    named = [*found]
    if options.categorical and EXPOSURES in tables:
        named += [each for each, _ in covariates.columns_of(tables[EXPOSURES])]
    for term in options.categorical:
        if not any(each.is_called(term) for each in named):
            raise UnusableError(
                "invalid_option",
                f"`categorical` names {quote(term)}, which is no covariate or exposure.",
            )
    if found and options.ddof not in (None, options.center):
        raise UnusableError(
            "invalid_option",
            "`covariates` count their own degrees of freedom, so `ddof` would count them twice. "
            "Leave it out. If the data were residuals already, send the original ones with all "
            "their covariates.",
        )
