"""Finding the row that belongs to each column of a matrix, however a paper has printed it."""

import itertools
from dataclasses import replace

import numpy as np

from widecov.core.linalg import Indices
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.warnings.about_data import looks_like_covariance
from widecov.tables.labels import UNPAIRED, are_row_numbers, find_labels, paired_by_position_warning
from widecov.tables.names import COLUMN_NUMBER, ROW_NUMBER, places_by_number
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FileWarning, Notice


def with_numbered_rows(table: Table) -> Table:
    """Relabel the rows of a matrix whose columns are numbered, so that they pair by name.

    Papers head the columns 1, 2, 3 and label the rows "1. Age", or just "Age". The first or last
    row or column of such a triangle is empty and is often left out; it is put back. Any other table
    is returned as it is.
    """
    if not (table.columns and table.labels) or not (
        columns := places_by_number(table.columns, COLUMN_NUMBER)
    ):
        return table
    if UNPAIRED not in find_labels([table.columns[j] for j in columns.values()], table.labels):
        return table
    rows = places_by_number(table.labels, ROW_NUMBER)
    lacks_last = np.isnan(table.values[0, list(columns.values())]).all()
    if not rows and len(table.labels) in (max(columns), max(columns) + lacks_last):
        rows = {place + 1: place for place in range(len(table.labels))}
    size = max([*rows, *columns])
    if not rows or min(*rows, *columns) != 1 or size > 1 + min(len(rows), len(columns)):
        return table
    if len(columns) < size:  # the first or the last
        number = size if 1 in columns else 1
        place = max(columns.values()) + 1 if 1 in columns else min(columns.values())
        table = _with_empty_column(table, place, str(number))
        columns = {k: j + (j >= place) for k, j in columns.items()} | {number: place}
    names, places = table.columns or (), [rows.get(k, UNPAIRED) for k in range(1, size + 1)]
    own = [columns[number] for number in range(1, size + 1)]
    values = np.where(np.equal(places, UNPAIRED)[:, None], np.nan, table.values[places])
    if np.count_nonzero((diagonal := values[range(size), own]) == 1) == size - 1:
        values[range(size), own] = np.where(np.isnan(diagonal), 1, diagonal)
    row_numbers = None
    if table.row_numbers is not None and UNPAIRED not in places:
        row_numbers = table.row_numbers[places]
    labels = [names[j] for j in own]
    return replace(table, values=values, labels=labels, row_numbers=row_numbers, file_rows=None)


def _with_empty_column(table: Table, place: int, name: str) -> Table:
    """Return the table with a column of gaps put in at `place`, under this name."""
    names, numbers, epsilon = list(table.columns or ()), table.column_numbers, table.epsilon
    return replace(
        table,
        values=np.insert(table.values, place, np.nan, axis=1),
        columns=[*names[:place], name, *names[place:]],
        column_numbers=None if numbers is None else np.insert(numbers, place, numbers.max() + 1),
        epsilon=None if epsilon is None else np.insert(epsilon, place, epsilon.min()),
    )


def match_rows_to_columns(data: Dataset, sent: Axis, table: Table) -> Dataset:
    """Cut and reorder a covariance's rows, so that row i belongs to the variable in column i.

    `sent` lists the variables before any were left out.
    """
    rows, notices = rows_of_columns(table, sent.places_of(data.variables.numbers), "data")
    if len(table.values) > len(sent.numbers) and table.labels and table.columns:
        extra = itertools.compress(
            table.labels, find_labels(table.labels, table.columns) == UNPAIRED
        )
        shown = listing(list(map(quote, extra)))
        message = f"These rows of `data` have no column of their name, and were left out: {shown}."
        notices.append(FileWarning.IGNORED_ROWS(message))
    return data.only_samples(rows).with_notices(*notices)


def rows_of_columns(table: Table, columns: Indices, array: str) -> tuple[Indices, list[Notice]]:
    """Return the row of a matrix that belongs to each of these columns, and any warning.

    Rows go by name where they can, and otherwise by position: among all the columns if the table is
    square, and else among these, since the others may hold means and the like.
    """
    if UNPAIRED not in (named := _rows_called(table, columns)):
        return named, []
    height, width = table.values.shape
    if height not in (width, len(columns)):
        raise _not_square(table, columns[named == UNPAIRED])
    rows = columns if height == width else np.arange(height)
    if not (table.labels and table.columns):
        return rows, []
    labels, names = [table.labels[i] for i in rows], [table.columns[j] for j in columns]
    for label, name, place in zip(labels, names, find_labels(labels, table.columns), strict=True):
        if place != UNPAIRED and table.columns[place] != name:
            raise UnusableError(
                "unmatched_variables",
                f"The row {quote(label)} of `{array}` stands where that of {quote(name)} should, "
                "as when the diagonal is left out. Give each variable one row and one column, "
                "with ones on a correlation's diagonal.",
            )
    if labels == names or are_row_numbers(table.labels) or are_row_numbers(table.columns):
        return rows, []
    return rows, [
        paired_by_position_warning(labels, names, f"the rows of `{array}`", "its columns")
    ]


def _not_square(table: Table, rowless: Indices) -> UnusableError:
    """Return the error for a matrix that is not square, naming its `rowless` columns if it can."""
    height, width = table.values.shape
    remedy = "Send the matrix alone, with its diagonal, and check `header` and `index`."
    if table.columns and len(rowless) == width - height:
        names = listing([quote(table.columns[j]) for j in rowless])
        remedy = f"No row is called {names}: leave such columns out with `exclude`."
    return UnusableError(
        "invalid_shape",
        f"input=covariance needs a square matrix, but `data` was read as {height:,} × {width:,}. "
        + " ".join([remedy, *(notice.message for notice in table.notices[:3])]),
    )


def warn_if_hidden_covariance(data: Dataset, table: Table) -> Dataset:
    """Warn if the table is a covariance that `exclude` or its row order has hidden."""
    rows, columns = table.values.shape
    if rows != columns:
        return data
    named = _rows_called(table, np.arange(columns))
    found = looks_like_covariance(table.values[slice(None) if UNPAIRED in named else named])
    return data.with_notices(*found) if found and not looks_like_covariance(data.values) else data


def _rows_called(table: Table, columns: Indices) -> Indices:
    """Return the row that has the name of each of these columns, or UNPAIRED where none has."""
    if not (table.labels and table.columns):
        return np.full(len(columns), UNPAIRED)
    return find_labels([table.columns[column] for column in columns.tolist()], table.labels)
