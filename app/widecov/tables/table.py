"""The `Table`, which is one array as it arrived, and ways to make and check one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, quote
from widecov.vocabulary.arrays import ARRAYS, COVARIANCE_ARRAYS
from widecov.vocabulary.warnings import Notice


@dataclass(frozen=True)
class TextColumn:
    """A column of a table that is kept as text, such as a factor's levels or the samples' dates."""

    number: int  # in the file, from 1
    name: str | None
    cells: Sequence[str]  # empty for a gap


@dataclass(frozen=True)
class Table:
    """One array as it arrived, with its names and whatever the reader noticed.

    Its rows and columns keep their numbers in the file, from 1.
    """

    values: NDArray[Any]  # 2-D, or 3-D for a batch; real or complex; NaN is missing
    columns: Sequence[str] | None = None
    labels: Sequence[str] | None = None  # of the rows
    row_numbers: NDArray[np.intp] | None = None
    column_numbers: NDArray[np.intp] | None = None
    epsilon: NDArray[np.float64] | None = None  # each column's precision in the file, if known
    ignored: frozenset[str] = frozenset()  # names and numbers of the columns left out
    # By column number: the error message to raise if a column that holds text is used.
    faults: dict[int, str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    texts: Sequence[TextColumn] = ()  # columns of text that may be covariates, or keys to the rows
    dates: TextColumn | None = None  # of the samples, if an option needs them and they have some
    # Where the rows were rearranged: each cell's row in the file, or 0 if the file has none.
    file_rows: NDArray[np.int32] | None = None

    @property
    def is_complex(self) -> bool:
        """Whether the values are stored as complex numbers."""
        return self.values.dtype.kind == "c"

    @property
    def is_pivoted(self) -> bool:
        """Whether the table was pivoted from a long one, so that its columns are not the file's."""
        return self.file_rows is not None and self.column_numbers is None

    def only_rows(self, kept: NDArray[np.intp]) -> "Table":
        """Return the table with just the rows at these places."""

        def cut(cells: Sequence[str]) -> list[str]:
            return [cells[row] for row in kept.tolist()]

        return replace(
            self,
            values=self.values[kept],
            labels=self.labels and cut(self.labels),
            row_numbers=kept + 1 if self.row_numbers is None else self.row_numbers[kept],
            texts=[replace(text, cells=cut(text.cells)) for text in self.texts],
            dates=self.dates and replace(self.dates, cells=cut(self.dates.cells)),
            file_rows=None if self.file_rows is None else self.file_rows[kept],
        )

    def only_columns(self, kept: NDArray[np.intp]) -> "Table":
        """Return the table with just the columns at these places, as if the others were labels."""
        names, count = self.columns or (), self.values.shape[1]
        numbers = np.arange(1, count + 1) if self.column_numbers is None else self.column_numbers
        others = np.delete(np.arange(count), kept).tolist()
        columns = [names[column] for column in kept.tolist() if names]
        return replace(
            self,
            values=self.values[:, kept],
            columns=columns or None,
            column_numbers=None if self.is_pivoted else numbers[kept],
            epsilon=None if self.epsilon is None else self.epsilon[kept],
            ignored=self.ignored.union(
                map(str, numbers[others]), (names[j] for j in others if names)
            ),
            dates=self.dates and replace(self.dates, cells=columns),
            file_rows=None if self.file_rows is None else self.file_rows[:, kept],
        )


def as_real_values(values: NDArray[Any], what: str, remedy: str = "") -> NDArray[np.float64]:
    """Return the values as float64, refusing any with an imaginary part other than zero.

    `what` names the values in the error, and `remedy` ends it.
    """
    if values.dtype.kind == "c" and np.any(np.abs(values.imag) > 0):
        raise UnusableError("invalid_dtype", f"{what} must be real, but is complex.{remedy}")
    return values.real.astype(np.float64, copy=False)


def complex_from_parts(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex128]:
    """Join real and imaginary parts into a complex array.

    It uses no arithmetic, under which an infinite part would turn the other into NaN.
    """
    values = np.empty(real.shape, np.complex128)
    values.real, values.imag = real, imaginary
    return values


def as_table(array: NDArray[Any], name: str, *, stacks: bool = False) -> Table:
    """Wrap a numpy array as a table, refusing a shape that the array `name` cannot have.

    A single point, or the weights, may come as a vector. `stacks` allows a batch's 3-D array.
    """
    is_vector = name in ARRAYS and ARRAYS[name].is_vector
    if array.ndim == 3 and array.size and stacks and not is_vector:
        return Table(array)
    if array.ndim == 1 and name not in ("data", *COVARIANCE_ARRAYS):
        array = array[None]
    if array.ndim != 2 or not array.size:
        raise UnusableError(
            "invalid_shape",
            f"`{name}` must be a matrix with at least one row and column; its shape is "
            f"{quote(array.shape)}. Send one row for each sample, even for one variable."
            + " A stack of matrices goes to /v1/batch, or `estimate_many`."
            * (array.ndim == 3 and not stacks),
        )
    return Table(array)
