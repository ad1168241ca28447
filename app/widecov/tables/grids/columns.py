"""Telling the variables from the columns that only label the rows, the last step in reading.

Covariates are the exception to the rule that text is a label: theirs names a factor's levels.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from widecov.errors import UnusableError, quote
from widecov.tables.annotations import FEATURE_COLUMN_NAME, genes_in_rows_warning
from widecov.tables.dates import DATE_NAME
from widecov.tables.grids.body import (
    Mask,
    TableBody,
    factor_columns,
    split_complex,
    text_cell_errors,
)
from widecov.tables.grids.cells import Kind, are_non_detects, canonical_name
from widecov.tables.grids.index_columns import find_indexes, is_identifier, is_label_name
from widecov.tables.grids.marked_columns import settle_marked_cells, unread_number_warnings
from widecov.tables.grids.time_columns import dates_of_rows, find_calendar_columns
from widecov.tables.reader_settings import Reading
from widecov.tables.reshaping.date_blocks import align_on_dates
from widecov.tables.reshaping.long_tables import pivot_if_long
from widecov.tables.table import Table, TextColumn
from widecov.vocabulary.arrays import COVARIATES
from widecov.vocabulary.warnings import FileWarning, Notice

_MOST_KEYS = 4
_MOST_LABELS_SHOWN = 25


def select_columns(body: TableBody, reading: Reading, notices: list[Notice]) -> Table:
    """Build a `Table` from the body's columns of variables, leaving out labels and indexes.

    Long tables are pivoted, and series with their own dates aligned. `notices` are the warnings
    raised so far, which the table carries on.
    """
    body, imaginary = (body, None) if reading.text_is_data else split_complex(body, reading)
    if not imaginary:
        return _select_real_columns(
            body, reading, notices, np.zeros(body.kinds.shape[1], dtype=bool)
        )
    table = _select_real_columns(body, reading, notices, imaginary.columns)
    return imaginary.joined_to(table, body.first_column, reading.name)


def _select_real_columns(
    body: TableBody, reading: Reading, notices: list[Notice], measured: Mask
) -> Table:
    """Build a `Table` from a body of real numbers, leaving out its columns of labels or indexes.

    The `measured` columns are never taken as an index, however their numbers run.
    """
    covariates = _columns_named(body, reading.covariates) | reading.text_is_data
    body, digits, about_numbers = settle_marked_cells(body, covariates, reading)
    body, about_dates = (body, []) if reading.text_is_data else align_on_dates(body, reading)
    notices = [*notices, *about_numbers, *about_dates]
    names, empty = body.names, _padding_columns(body)
    leading = int(np.argmin(empty))
    labels = _text_columns(body, leading)
    if reading.is_square and names and labels[leading] and labels[leading + 1 :].any():
        # A matrix's column that a row is named after is a variable, even if its one cell is text.
        labels[leading + 1 :] &= np.isin(names[leading + 1 :], body.labels(leading), invert=True)
    labels |= _known_labels(body, reading)
    indexes = np.zeros_like(labels)
    if reading.text_is_data:
        return _covariate_table(body, labels & ~empty, ~labels & ~empty, reading, notices)
    covariates &= ~empty
    labels |= _columns_of_levels(body, covariates) | (_columns_named(body, reading.groups) & ~empty)
    factors = labels & covariates
    if long := pivot_if_long(body, labels & ~empty, ~labels & ~empty, factors, reading):
        return replace(long, notices=(*notices, *long.notices))
    if reading.index and not body.declared_labels:
        labels[leading] = True
    elif reading.index is None:
        indexes, index_warnings = _index_columns(
            body, labels, ~labels & ~empty & ~covariates, leading, reading
        )
        indexes, notices = (
            indexes & ~measured,
            notices + ([] if measured[leading] else index_warnings),
        )
    labels |= indexes

    kept, ignored = ~labels & ~empty, np.flatnonzero(labels).tolist()
    guessed = [j for j in ignored if j not in body.declared_labels and not factors[j]]
    unread = unread_number_warnings(body, guessed, digits, leading, reading)
    if not len(columns := np.flatnonzero(kept)):
        raise UnusableError(
            "no_numbers",
            f"Every column of `{reading.name}` holds text or an index, so there is no variable. "
            + (
                unread[0].message
                if unread
                else "Check `delimiter` and `decimal`, or set index=false."
            ),
        )
    if guessed:
        shown = body.listing(guessed)
        remedy = " To keep a column of numbers, set index=false." if indexes.any() else ""
        message = f"Labels, dates or an index in `{reading.name}` were left out: {shown}.{remedy}"
        notices = [*notices, FileWarning.IGNORED_COLUMNS(message), *unread]
    label_column = leading if labels[leading] else min(body.declared_labels, default=None)
    if label_column is None and reading.is_square and names:
        label_column = next((j for j in guessed if not names[j] or is_label_name(names[j])), None)
    if reading.rows_are_paired and not reading.has_variables_in_rows:
        factors[_other_keys(body, ignored, label_column)] = True
    if reading.keeps_labels:
        factors[ignored[:_MOST_LABELS_SHOWN]] = True
    start, dates = body.first_column, None
    if reading.name == "data" and not reading.transposed:
        notices = notices + _gene_table_warnings(body, labels)
        dates = dates_of_rows(body, labels & ~empty, reading) if reading.follows_time else None
    elif reading.follows_time and names and labels[leading] and DATE_NAME.fullmatch(names[leading]):
        dates = TextColumn(leading + start, names[leading], [names[j] for j in columns.tolist()])
    return Table(
        body.numbers if kept.all() else body.numbers.take(columns, axis=1),
        columns=[names[j] or f"column {j + start}" for j in columns.tolist()] if names else None,
        labels=None if label_column is None else body.labels(label_column),
        row_numbers=body.row_numbers,
        column_numbers=columns + start,
        epsilon=None if body.epsilon is None else body.epsilon[kept],
        ignored=frozenset(
            [*(str(j + start) for j in ignored), *(names[j] for j in ignored if names)]
        ),
        faults=text_cell_errors(body, kept, reading.name),
        notices=tuple(notices),
        texts=factor_columns(body, factors, reading),
        dates=dates,
        file_rows=None if body.file_rows is None else body.file_rows[:, kept],
    )


def _other_keys(body: TableBody, labels: list[int], label_column: int | None) -> list[int]:
    """Return a few more columns of `labels`, any of which may be the one that another array has."""
    others = (column for column in labels if column != label_column)
    return sorted(others, key=lambda column: column not in body.declared_labels)[:_MOST_KEYS]


def _known_labels(body: TableBody, reading: Reading) -> Mask:
    """Return the columns that the file marks as labels or annotations.

    An annotation stays if the caller takes the weights from it.
    """
    known = np.zeros(body.kinds.shape[1], dtype=bool)
    for number in reading.annotations[: len(known)]:
        if 0 <= (column := number - body.first_column) < len(known):
            known[column] = not (body.names and body.names[column] in reading.weights)
    known[list(body.declared_labels)] = True
    return known


def _index_columns(
    body: TableBody, labels: Mask, candidates: Mask, leading: int, reading: Reading
) -> tuple[Mask, list[Notice]]:
    """Return the numeric columns that count or date the rows, and any warnings about them.

    A column that the caller has named is never one.
    """
    if body.names and (known := set(map(canonical_name, [*reading.variables, *reading.wanted]))):
        candidates = candidates & [canonical_name(name) not in known for name in body.names]
    indexes, index_warnings = find_indexes(
        body,
        candidates,
        leading,
        transposed=reading.has_variables_in_rows,
        has_variables=not {*reading.variables}.isdisjoint(body.names or ()),
    )
    parts = list(find_calendar_columns(body, labels | indexes).values())
    indexes[parts] |= candidates[parts]
    return indexes, [] if leading in parts else index_warnings


def _gene_table_warnings(body: TableBody, labels: Mask) -> list[Notice]:
    """Warn if the first named column of labels shows that the rows are genes or the like."""
    name = next(filter(None, itertools.compress(body.names or (), labels[:2])), "")
    if FEATURE_COLUMN_NAME.fullmatch(name):
        return [genes_in_rows_warning("data", f"a table by {quote(name)}")]
    return []


def _padding_columns(body: TableBody) -> Mask:
    """Return the columns that are empty and have no name.

    Without a header, an empty column between others is instead a variable that is all missing.
    """
    empty: Mask = np.asarray((body.kinds == Kind.BLANK).all(axis=0))
    if body.names:
        return np.where([not name for name in body.names], empty, False)
    margins: Mask = np.logical_and.accumulate(empty) | np.logical_and.accumulate(empty[::-1])[::-1]
    return margins


def _text_columns(body: TableBody, leading: int) -> Mask:
    """Return the columns that are mostly text, and so hold labels.

    A column with a measurement among its text is a variable, and its text is an error.
    """
    texts = (body.kinds >= Kind.TEXT).sum(axis=0, dtype=np.int32)
    numbers = ((body.kinds == Kind.NUMBER) | (body.kinds == Kind.OTHER_NUMBER)).sum(
        0, dtype=np.int32
    )
    labels: Mask = np.asarray(texts > numbers)
    unmeasured = np.flatnonzero(numbers == 0)
    labels[unmeasured] |= are_non_detects(body.numbers[:, unmeasured]).any(axis=0)
    name = body.names[leading] if body.names else None
    labels[leading] |= (
        bool(texts[leading]) and name is not None and (not name or is_label_name(name))
    )
    for column in np.flatnonzero((texts > 0) & ~labels).tolist():
        # Codes such as 7203 and 130A.
        labels[column] = bool(body.names and is_identifier(body.names[column]))
    for column in np.flatnonzero(labels & (numbers > 0)).tolist():
        labels[column] = column == leading or not np.any(body.numbers[:, column] % 1 > 0)
    return labels


def _columns_named(body: TableBody, terms: Sequence[str]) -> Mask:
    """Return which columns the terms mean, by name or else by number in the file."""
    count, wanted = body.numbers.shape[1], set(map(canonical_name, terms))
    if not wanted:
        return np.zeros(count, dtype=bool)
    names = list(map(canonical_name, body.names or [""] * count))
    numbers = wanted.difference(names)
    return np.array(
        [n in wanted or str(j + body.first_column) in numbers for j, n in enumerate(names)]
    )


def _covariate_table(
    body: TableBody, texts: Mask, numbers: Mask, reading: Reading, notices: list[Notice]
) -> Table:
    """Build the table of an array of covariates, from its columns of `texts` and of `numbers`.

    Every column is a covariate, even a counter or text, unless it is plainly the rows' labels.
    """
    texts = texts | _columns_of_levels(body, numbers)
    used = np.flatnonzero(texts | numbers)
    label_column = min(body.declared_labels, default=None)
    if label_column is None and len(used) > 1 and reading.name == COVARIATES:
        name, own = body.names[used[0]] if body.names else None, body.labels(int(used[0]))
        is_key = texts[used[0]] or (name is not None and (not name or is_identifier(name)))
        label_column = int(used[0]) if is_key and len(set(own)) == len(own) else None
    is_label = np.isin(np.arange(len(texts)), list(body.declared_labels))
    is_label |= np.arange(len(texts)) == label_column
    columns = np.flatnonzero(numbers & ~texts & ~is_label)
    if label_column is not None and not body.declared_labels:
        message = f"The labels in {body.name(label_column)} of `{reading.name}` are no covariate."
        notices = [*notices, FileWarning.IGNORED_COLUMNS(message)]
    labels = None if label_column is None else body.labels(label_column)
    if labels and len(set(labels)) < len(labels):  # an index of several levels
        labels = list(map(" ".join, zip(*body.texts(sorted(body.declared_labels)), strict=True)))
    return Table(
        body.numbers.take(columns, axis=1),
        columns=[body.names[j] for j in columns.tolist()] if body.names else None,
        labels=labels,
        row_numbers=body.row_numbers,
        column_numbers=columns + body.first_column,
        faults=text_cell_errors(body, numbers & ~texts & ~is_label, reading.name),
        notices=tuple(notices),
        texts=factor_columns(body, texts & ~is_label, reading),
    )


def _columns_of_levels(body: TableBody, among: Mask) -> Mask:
    """Return which of the columns in `among` are factors.

    Those are declared as categories, or have text, or no number. A measurement with one faulty
    cell stays a quantity.
    """
    found = np.zeros_like(among)
    for column in np.flatnonzero(among):
        kinds = body.kinds[:, column]
        numbers = body.numbers[kinds == Kind.NUMBER, column]
        measured = len(numbers) > 4 and 2 * len(np.unique(numbers)) > len(numbers)
        found[column] = not len(numbers) or ((kinds >= Kind.TEXT).any() and not measured)
        found[column] |= column in body.declared_factors
    return found
