"""A table's rows of samples, and the reading of cells whose meaning depends on their column.

Only its column tells whether 2j is a number or a label, and whether text is an error or the
level of a factor.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, listing, quote
from widecov.tables.grids.cells import Kind, parse_complex
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, TextColumn, complex_from_parts

Mask = NDArray[np.bool_]

_TEXTS_AT_ONCE = 2**20
_QUOTED_CELLS = 4  # the most that messages quote, as each costs a pass over the file
_GAPS_IN_TEXT = ("na", "n/a", "nan", "<na>", "null", "#n/a")


@dataclass(frozen=True)
class TableBody:
    """The rows of a table that are samples, n × p, before its columns are told apart.

    Every tabular format is brought to this shape, and `select_columns` makes a `Table` of it.
    """

    numbers: NDArray[np.float64]
    kinds: NDArray[np.uint8]
    names: Sequence[str] | None
    row_numbers: NDArray[np.intp]
    texts: Callable[[Sequence[int]], list[list[str]]]  # some columns' text, in one pass
    cell: Callable[[int, int], str]  # the text at a row and a column
    first_column: int = 1  # the number of column 0 in the file
    declared_labels: frozenset[int] = frozenset()  # columns that the file marks as an index
    declared_factors: frozenset[int] = frozenset()  # and those that it marks as categories
    epsilon: NDArray[np.float64] | None = None  # the precision in which each column was stored
    file_rows: NDArray[np.int32] | None = None  # by cell, once the rows have been rearranged

    def labels(self, column: int) -> list[str]:
        """Return the text of every cell in one column."""
        return self.texts([column])[0]

    def texts_by_column(self, columns: Mask, reading: Reading) -> Iterator[tuple[int, list[str]]]:
        """Yield the index and the cells' text of each chosen column, reading a few at a time."""
        places, rows = np.flatnonzero(columns).tolist(), len(self.numbers)
        step = _TEXTS_AT_ONCE // rows + 1
        reading.claim(120 * rows * min(step, len(places)))
        for start in range(0, len(places), step):
            reading.spend(self.numbers.size / 4)  # the pass over the file
            some = places[start : start + step]
            for column, texts in zip(some, self.texts(some), strict=True):
                reading.spend(rows / 2)
                yield column, texts

    def row_number(self, row: int, column: int) -> int:
        """Return the number of the row that a cell has in the file."""
        return int(self.row_numbers[row] if self.file_rows is None else self.file_rows[row, column])

    def name(self, column: int) -> str:
        """Return how a message refers to a column: by its number in the file, and any name."""
        place = f"column {column + self.first_column}"
        return f"{place} ({quote(self.names[column])})" if self.names else place

    def listing(self, columns: Sequence[int]) -> str:
        """Return how a message lists these columns: the first few, and a count of the rest."""
        return listing([self.name(column) for column in columns[:8]], len(columns))


@dataclass(frozen=True)
class _ImaginaryParts:
    """The imaginary parts of a body's cells, set aside while the real parts are read as a table."""

    values: NDArray[np.float64]  # for every cell of the body
    columns: Mask  # those that have a complex cell

    def joined_to(self, table: Table, first_column: int, name: str) -> Table:
        """Return the table of real parts with these imaginary parts added back."""
        if table.file_rows is not None or table.column_numbers is None:
            raise UnusableError(
                "ambiguous_table",
                f"`{name}` has complex cells, and is long or has several columns of dates. Give it "
                "one row for each sample; if it has, set pivot=none.",
            )
        own = table.column_numbers - first_column
        if not self.columns[own].any():
            return table
        return replace(table, values=complex_from_parts(table.values, self.values[:, own]))


def split_complex(body: TableBody, reading: Reading) -> tuple[TableBody, _ImaginaryParts | None]:
    """Return the body with each complex cell as its real part, and the imaginary parts if any."""
    foreign = body.kinds == Kind.OTHER_NUMBER
    if not foreign.any() or not (foreign & np.isnan(body.numbers)).any():
        return body, None
    unread = (foreign | (body.kinds == Kind.TEXT) | (body.kinds == Kind.DIGITS)) & np.isnan(
        body.numbers
    )
    reading.claim(33 * unread.size)
    numbers, kinds = body.numbers.copy(), body.kinds.copy()
    found = _ImaginaryParts(np.zeros(numbers.shape), np.zeros(numbers.shape[1], dtype=bool))
    for column, texts in body.texts_by_column(unread.any(axis=0), reading):
        read = {
            row: parse_complex(texts[row]) for row in np.flatnonzero(unread[:, column]).tolist()
        }
        cells = {row: cell for row, cell in read.items() if cell is not None}
        numeric = len(cells) + np.count_nonzero(kinds[:, column] == Kind.NUMBER)
        # Among words, even 3-2i is a label. So is a first column of the likes of 2i.
        is_label = column == 0 and all(map(_may_be_a_label, texts))
        if cells and numeric > len(read) - len(cells) and not is_label:
            rows, values = list(cells), np.array(list(cells.values()))
            numbers[rows, column], found.values[rows, column] = values.real, values.imag
            kinds[rows, column], found.columns[column] = Kind.NUMBER, True
    if not (foreign & (kinds == Kind.NUMBER)).any():
        return body, None
    return replace(body, numbers=numbers, kinds=kinds), found


def _may_be_a_label(text: str) -> bool:
    """Tell whether text such as 2j reads as a complex number, but could as well be a label."""
    return parse_complex(text) is not None and parse_complex(text, surely=True) is None


def text_cell_errors(body: TableBody, kept: Mask, name: str) -> dict[int, str]:
    """Return, by column number, the error message for each `kept` column that holds text.

    A message is raised only if its column is used as numbers. `name` is the array's.
    """
    wrong = ((body.kinds >= Kind.TEXT) | (body.kinds == Kind.OTHER_NUMBER)) & kept
    found: dict[int, str] = {}
    for column in map(int, np.flatnonzero(wrong.any(axis=0))):
        row = int(wrong[:, column].argmax())
        cell = body.cell(row, column) if len(found) < _QUOTED_CELLS else ""
        text = quote(cell) if cell else "text"
        remedy = "list it in `na_values` if it marks a gap, or leave the column out with `exclude`"
        if body.kinds[row, column] == Kind.OTHER_NUMBER:
            remedy = "or set `decimal`: its decimal mark differs from that of the other cells"
            if parse_complex(cell) is not None:
                remedy = "which is complex: covariates must be real"
        elif row < 20 and (not body.names or 2 * wrong[row].sum() > max(kept.sum(), 2)):
            remedy += (
                ". If the table starts lower, or with a header, set `skip_rows` or header=true"
            )
        found[column + body.first_column] = (
            f"Cells must be numbers, but `{name}` has {text} at row "
            f"{body.row_number(row, column)}, {body.name(column)}. Correct the cell, {remedy}."
        )
    return found


def factor_columns(body: TableBody, chosen: Mask, reading: Reading) -> list[TextColumn]:
    """Return the text of the `chosen` columns as levels of factors, with "" for a gap."""
    if not (places := np.flatnonzero(chosen).tolist()):
        return []
    reading.spend(len(places) * len(body.numbers))
    reading.claim(80 * len(places) * len(body.numbers))
    columns = []
    for column, cells in zip(places, body.texts(places), strict=True):
        for row in np.flatnonzero(body.kinds[:, column] == Kind.MISSING).tolist():
            # "none" and "-" are levels as often as they are gaps.
            if cells[row].lower() in {*_GAPS_IN_TEXT, *map(str.lower, reading.na_values)}:
                cells[row] = ""
        name = body.names[column] if body.names else None
        columns.append(TextColumn(column + body.first_column, name, cells))
    return columns
