"""Columns that are covariates, whose text is kept: it names the levels of a factor."""

from collections.abc import Sequence

import numpy as np

from widecov.tables.grids.cells import Kind, canonical_name
from widecov.tables.grids.index_columns import Body, Mask, is_identifier
from widecov.tables.grids.text_faults import faults
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, TextColumn
from widecov.vocabulary.arrays import COVARIATES
from widecov.vocabulary.warnings import FileWarning, Notice

_GAPS_IN_TEXT = ("na", "n/a", "nan", "<na>", "null", "#n/a")


def columns_called(body: Body, terms: Sequence[str]) -> Mask:
    count, wanted = body.numbers.shape[1], set(map(canonical_name, terms))
    if not wanted:
        return np.zeros(count, dtype=bool)
    names = list(map(canonical_name, body.names or [""] * count))
    numbers = wanted.difference(names)
    return np.array(
        [n in wanted or str(j + body.first_column) in numbers for j, n in enumerate(names)]
    )


def kept_texts(body: Body, chosen: Mask, reading: Reading) -> list[TextColumn]:
    if not (places := np.flatnonzero(chosen).tolist()):
        return []
    reading.spend(len(places) * len(body.numbers))
    reading.claim(80 * len(places) * len(body.numbers))
    columns = []
    for column, cells in zip(places, body.texts(places), strict=True):
        for row in np.flatnonzero(body.kinds[:, column] == Kind.MARKER).tolist():
            # "none" and "-" are levels as often as they are gaps.
            if cells[row].lower() in {*_GAPS_IN_TEXT, *map(str.lower, reading.na_values)}:
                cells[row] = ""
        name = body.names[column] if body.names else None
        columns.append(TextColumn(column + body.first_column, name, cells))
    return columns


def covariate_table(
    body: Body, texts: Mask, numbers: Mask, reading: Reading, notices: list[Notice]
) -> Table:
    """Every column is one, be it a counter or text, unless it is plainly the rows' labels."""
    texts = texts | hold_levels(body, numbers)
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
    return Table(
        body.numbers.take(columns, axis=1),
        columns=[body.names[j] for j in columns.tolist()] if body.names else None,
        labels=None if label_column is None else body.labels(label_column),
        row_numbers=body.row_numbers,
        column_numbers=columns + body.first_column,
        faults=faults(body, numbers & ~texts & ~is_label, reading.name),
        notices=tuple(notices),
        texts=kept_texts(body, texts & ~is_label, reading),
    )


def hold_levels(body: Body, among: Mask) -> Mask:
    """Those with text, or with no number. A measurement with a faulty cell stays a quantity."""
    found = np.zeros_like(among)
    for column in np.flatnonzero(among):
        kinds = body.kinds[:, column]
        numbers = body.numbers[kinds == Kind.NUMBER, column]
        measured = len(numbers) > 4 and 2 * len(np.unique(numbers)) > len(numbers)
        found[column] = not len(numbers) or ((kinds >= Kind.TEXT).any() and not measured)
    return found
