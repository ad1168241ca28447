"""Complex numbers among a table's cells. Their real parts go through the usual steps alone."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError
from widecov.tables.grids.cells import Kind, parse_complex
from widecov.tables.grids.index_columns import Body, Mask
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, from_parts

_TEXTS_AT_ONCE = 2**20


@dataclass(frozen=True)
class ImaginaryParts:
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
        return replace(table, values=from_parts(table.values, self.values[:, own]))


def _may_be_a_label(text: str) -> bool:
    return parse_complex(text) is not None and parse_complex(text, surely=True) is None


def split_complex(body: Body, reading: Reading) -> tuple[Body, ImaginaryParts | None]:
    """Return the body with each complex cell as its real part, and the imaginary parts if any."""
    foreign = body.kinds == Kind.FOREIGN
    if not foreign.any() or not (foreign & np.isnan(body.numbers)).any():
        return body, None
    unread = (foreign | (body.kinds == Kind.TEXT)) & np.isnan(body.numbers)
    reading.claim(33 * unread.size + 120 * min(unread.size, max(_TEXTS_AT_ONCE, len(unread))))
    numbers, kinds = body.numbers.copy(), body.kinds.copy()
    found = ImaginaryParts(np.zeros(numbers.shape), np.zeros(numbers.shape[1], dtype=bool))
    columns, step = np.flatnonzero(unread.any(axis=0)).tolist(), _TEXTS_AT_ONCE // len(unread) + 1
    for start in range(0, len(columns), step):
        reading.spend(unread.size / 4)  # the pass over the file
        some = columns[start : start + step]
        for column, texts in zip(some, body.texts(some), strict=True):
            reading.spend(len(texts) / 2)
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
