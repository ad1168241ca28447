"""What readers take and give, and what writers take."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from widecov.errors import LimitError, Notice, UnreadableError, UnusableError, WidecovError, quote

ARRAY_NAMES = ("data", "truth", "estimate", "points", "rhs")
Chunks = list[bytes | memoryview]


def _no_budget(size: int) -> None:
    """Stands in for a memory budget where there is none."""


@dataclass(frozen=True)
class Reading:
    """How to read a body. None means that the content decides."""

    name: str = "data"  # the array that a single-array format holds
    shape: tuple[int, ...] | None = None
    dtype: str = "float64"
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    header: bool | None = None
    index: bool | None = None
    skip_rows: int = 0
    sheet: str | None = None
    na_values: Sequence[str] = ()
    variables: Sequence[str] = ()  # the names in `data`, once that has been read
    max_bytes: int = 512 * 2**20
    max_depth: int = 16
    claim: Callable[[int], None] = _no_budget  # called with the bytes about to be allocated

    def after(self, tables: Mapping[str, "Table"]) -> "Reading":
        """Knowing the names in `data`, if it is among `tables`."""
        return replace(self, variables=tables["data"].columns or ()) if "data" in tables else self

    def expand_to_table(self, cells: int) -> None:
        self.expand_to(8 * cells, "the table, as float64,")

    def expand_to(self, size: int, what: str) -> None:
        """Admit `size` bytes that a compressed or sparse body is about to become."""
        if size > self.max_bytes:
            raise LimitError(
                "body_too_large",
                f"A body may hold {self.max_bytes:,} bytes once unpacked, but {what} comes to at "
                f"least {size:,}. Send less, or raise WIDECOV_MAX_BODY_BYTES.",
            )


@dataclass(frozen=True)
class Table:
    """One array as it arrived. Rows and columns keep their numbers in the file, from 1."""

    values: NDArray[Any]  # 2-D, of any real dtype; NaN is missing
    columns: Sequence[str] | None = None
    labels: Sequence[str] | None = None  # of the rows
    row_numbers: NDArray[np.intp] | None = None
    column_numbers: NDArray[np.intp] | None = None
    epsilon: NDArray[np.float64] | None = None  # by column, where `values` was widened
    ignored: frozenset[str] = frozenset()  # names and numbers of the columns left out
    # By column number: what to say if a column that holds text is used after all.
    faults: dict[int, str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Payload:
    tables: dict[str, Table]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    """A reply before it is encoded."""

    summary: dict[str, Any]
    outputs: dict[str, Any]  # an array, or a dict of arrays
    variables: Sequence[str] | None = None  # names for the last axis of a single output
    square: bool = False  # they name its first axis too

    def flat(self) -> Iterator[tuple[str, NDArray[Any]]]:
        for name, output in self.outputs.items():
            if isinstance(output, dict):
                yield from ((f"{name}.{part}", array) for part, array in output.items())
            else:
                yield name, output

    def single(self) -> tuple[str, NDArray[Any]]:
        (only,) = self.flat()
        return only


def row_blocks(array: NDArray[Any], entries: int = 2**16) -> Iterator[NDArray[Any]]:
    """Contiguous runs of rows, short enough that encoding one does not stall other threads."""
    step = max(1, entries // max(1, array[:1].size))
    for start in range(0, len(array), step):
        yield np.ascontiguousarray(array[start : start + step])


def as_table(array: NDArray[Any], name: str) -> Table:
    """A bare array. A single point may come as a vector."""
    if array.ndim == 1 and name in ("points", "rhs"):
        array = array[None]
    if array.ndim != 2 or not array.size:
        raise UnusableError(
            "invalid_shape",
            f"`{name}` must be a matrix with at least one row and column; its shape is "
            f"{quote(array.shape)}. Send one row for each sample, even for one variable.",
        )
    return Table(array)


def check_array_name(name: str) -> None:
    if name not in ARRAY_NAMES:
        raise UnusableError(
            "unknown_array",
            f"There is no array called {quote(name)}. Name each one of {', '.join(ARRAY_NAMES)}; "
            "and unzip any file that is not npz or xlsx.",
        )


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one refusal.

    Its message is left out, because it may quote the file.
    """
    try:
        yield
    except WidecovError:
        raise
    except Exception as error:
        raise UnreadableError(
            "unreadable_body",
            f"The body is not a whole, valid {kind}: it is truncated, damaged or of another "
            f"format ({type(error).__name__}). Send it again (with curl, by --data-binary), and "
            "check its Content-Type.",
        ) from error
