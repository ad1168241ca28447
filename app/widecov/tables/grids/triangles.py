"""Padding the short rows of a symmetric matrix, of which a text file holds only one triangle."""

from collections.abc import Iterator, Sequence

import numpy as np

from widecov.tables.grids.cells import Kind
from widecov.tables.grids.grid import Grid, RowSource


def padded_triangle(grid: Grid) -> RowSource | None:
    """Return a triangular matrix's rows padded to a square, or None if the grid is no triangle.

    A triangle is known by rows that each have one cell more than the last, or each one fewer.
    """
    lengths = grid.lengths + grid.margin
    steps = np.diff(lengths)
    rows = max((_longest_run(steps == step) for step in (1, -1)), key=len)
    has_numbers = np.asarray((grid.kinds <= Kind.OTHER_NUMBER).any(axis=1))
    # A lone word below is a note, though it has the next length. One above may be the first label.
    rows = rows[: len(rows) - has_numbers[rows[::-1]].argmax()]
    # A header of numbers and rows of means may stand beside it.
    if len(rows) < 2 or 2 * len(rows) <= np.count_nonzero(has_numbers) - 3 * (len(rows) > 2):
        return None
    own, numbers = lengths[rows], set(grid.row_numbers[rows].tolist())
    is_upper, width = own[0] > own[-1], int(own.max())
    # With no diagonal, the header names one column more than any row reaches.
    width += bool(rows[0] and not is_upper and lengths[rows[0] - 1] == width + 1)
    labels = int(own.min()) - 1  # the shortest row has just one entry after them

    def padded() -> Iterator[tuple[int, Sequence[object]]]:
        for number, row in grid.source():
            at = labels if is_upper else len(row)
            gaps = [""] * (width - len(row)) * (number in numbers)
            yield number, [*row[:at], *gaps, *row[at:]]

    return padded


def _longest_run(steps: np.ndarray) -> np.ndarray:
    """Return the longest run of rows in which `steps` is true from each row to the next."""
    runs = np.append(0, np.cumsum(~steps))
    return np.flatnonzero(runs == np.bincount(runs).argmax())
