"""Which columns of a table are variables, and which only label its rows."""

from dataclasses import replace

import numpy as np

from widecov.errors import UnusableError, listing, quote
from widecov.tables.grids.cells import COMPLEX, COMPLEX_REMEDY, Kind, canonical_name
from widecov.tables.grids.index_columns import Body, Mask, find_indexes, is_label_name
from widecov.tables.grids.long_tables import pivoted
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FileWarning, Notice

_FAULTS_DESCRIBED = 4  # each costs a pass over the file


def select_columns(body: Body, reading: Reading, notices: list[Notice]) -> Table:
    names, empty = body.names, _padding(body)
    leading = int(np.argmin(empty))
    labels = _text_columns(body, leading)
    labels[list(body.declared_labels)] = True
    labels |= np.isin(
        np.arange(len(labels)) + body.first_column, reading.annotations[: len(labels)]
    )
    indexes = np.zeros_like(labels)
    if long := pivoted(body, labels & ~empty, ~labels & ~empty, reading):
        return replace(long, notices=(*notices, *long.notices))
    if reading.index and not body.declared_labels:
        labels[leading] = True
    elif reading.index is None:
        candidates, known = ~labels & ~empty, set(map(canonical_name, reading.variables))
        known |= set(map(canonical_name, reading.wanted))
        if names and known:
            candidates &= np.array([canonical_name(name) not in known for name in names])
        indexes, doubts = find_indexes(body, candidates, leading)
        notices = notices + doubts
    labels |= indexes

    kept = ~labels & ~empty
    if not kept.any():
        raise UnusableError(
            "no_numbers",
            f"Every column of `{reading.name}` holds text or an index, so there is no variable. "
            "Check `delimiter` and `decimal`, or set index=false.",
        )
    ignored, columns = np.flatnonzero(labels).tolist(), np.flatnonzero(kept)
    if guessed := [column for column in ignored if column not in body.declared_labels]:
        shown = listing([body.name(column) for column in guessed[:8]], len(guessed))
        remedy = " To keep a column of numbers, set index=false." if indexes.any() else ""
        message = f"Labels, dates or an index in `{reading.name}` were left out: {shown}.{remedy}"
        notices = [*notices, FileWarning.IGNORED_COLUMNS(message)]
    label_column = leading if labels[leading] else min(body.declared_labels, default=None)
    start = body.first_column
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
        faults=_faults(body, kept, reading.name),
        notices=tuple(notices),
    )


def _padding(body: Body) -> Mask:
    """Empty columns with no name. Without a header, one between others is missing instead."""
    empty: Mask = np.asarray((body.kinds == Kind.BLANK).all(axis=0))
    if body.names:
        return np.where([not name for name in body.names], empty, False)
    margins: Mask = np.logical_and.accumulate(empty) | np.logical_and.accumulate(empty[::-1])[::-1]
    return margins


def _text_columns(body: Body, leading: int) -> Mask:
    """Mostly text. One with a measurement among its text is a variable, whose text is a fault."""
    texts = (body.kinds >= Kind.TEXT).sum(axis=0, dtype=np.int32)
    numbers = ((body.kinds == Kind.NUMBER) | (body.kinds == Kind.FOREIGN)).sum(0, dtype=np.int32)
    labels: Mask = np.asarray(texts > numbers)
    name = body.names[leading] if body.names else None
    labels[leading] |= (
        bool(texts[leading]) and name is not None and (not name or is_label_name(name))
    )
    for column in np.flatnonzero(labels & (numbers > 0)):
        labels[column] = column == leading or not np.any(body.numbers[:, column] % 1 > 0)
    return labels


def _faults(body: Body, kept: Mask, name: str) -> dict[int, str]:
    wrong = ((body.kinds >= Kind.TEXT) | (body.kinds == Kind.FOREIGN)) & kept
    faults: dict[int, str] = {}
    for column in map(int, np.flatnonzero(wrong.any(axis=0))):
        row = int(wrong[:, column].argmax())
        cell = body.cell(row, column) if len(faults) < _FAULTS_DESCRIBED else ""
        text = quote(cell) if cell else "text"
        remedy = "list it in `na_values` if it marks a gap, or leave the column out with `exclude`"
        if body.kinds[row, column] == Kind.FOREIGN:
            remedy = "or set `decimal`: its decimal mark differs from that of the other cells"
            if COMPLEX.fullmatch(cell):
                remedy = f"which is complex. {COMPLEX_REMEDY[:-1]}"
        elif row < 20 and not body.names:
            remedy += (
                ". If the table starts lower, or with a header, set `skip_rows` or header=true"
            )
        faults[column + body.first_column] = (
            f"Cells must be numbers, but `{name}` has {text} at row {body.row_numbers[row]}, "
            f"{body.name(column)}. Correct the cell, {remedy}."
        )
    return faults
