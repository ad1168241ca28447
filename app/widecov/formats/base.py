"""What readers give, and what writers take."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnreadableError, UnusableError, WidecovError, quote
from widecov.runtime.guard import StoppedError, checkpoint
from widecov.tables.table import Table
from widecov.vocabulary.arrays import ARRAY_NAMES, VARIABLES
from widecov.vocabulary.outputs import OUTPUTS

Chunks = list[bytes | memoryview]


@dataclass(frozen=True)
class Payload:
    tables: dict[str, Table]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    """A reply before it is encoded."""

    summary: dict[str, Any]
    outputs: dict[str, Any]  # an array, or a dict of arrays
    order: str = "C"  # of raw bytes

    @property
    def variables(self) -> Sequence[str] | None:
        """Names for the last axis of a single output."""
        by_variable = OUTPUTS[self.single()[0]].axes[-1] == VARIABLES
        return self.summary["variables"] if by_variable else None

    @property
    def square(self) -> bool:
        """Whether they name its first axis too."""
        return OUTPUTS[self.single()[0]].dense

    @property
    def is_complex(self) -> bool:
        """Whether any output is."""
        return any(array.dtype.kind == "c" for _, array in self.flat())

    @property
    def table(self) -> dict[str, NDArray[Any]] | None:
        """The columns of a single output that is a table."""
        ((name, output),) = self.outputs.items()
        return output if OUTPUTS[name].is_table else None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a single output."""
        if table := self.table:
            return len(next(iter(table.values()))), len(table)
        return self.single()[1].shape

    def flat(self) -> Iterator[tuple[str, NDArray[Any]]]:
        for name, output in self.outputs.items():
            if isinstance(output, dict):
                yield from ((f"{name}.{part}", array) for part, array in output.items())
            else:
                yield name, output

    def single(self) -> tuple[str, NDArray[Any]]:
        (only,) = self.flat()
        return only


def complex_text(number: complex) -> str:
    """With both parts, since a bare 2j could be a label."""
    return f"{float(number.real)!r}{number.imag:+}j"


def row_blocks(array: NDArray[Any], entries: int = 2**16) -> Iterator[NDArray[Any]]:
    """Contiguous runs of rows, short enough that encoding one does not stall other threads."""
    step = max(1, entries // max(1, array[:1].size))
    for start in range(0, len(array), step):
        checkpoint()
        yield np.ascontiguousarray(array[start : start + step])


def names_columns(covariates: object) -> bool:
    """Words that do not repeat are names. A factor's own levels do repeat."""
    words = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        return False
    return len(set(words)) == len(words)


def check_array_name(name: str) -> None:
    if name not in ARRAY_NAMES:
        raise UnusableError(
            "unknown_array",
            f"There is no array called {quote(name)}. Name each one of {', '.join(ARRAY_NAMES)}.",
        )


@contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one refusal.

    Its message is left out, because it may quote the file.
    """
    try:
        yield
    except (WidecovError, StoppedError):
        raise
    except Exception as error:
        raise UnreadableError(
            "unreadable_body",
            f"The body is not a whole, valid {kind}: it is truncated, damaged or of another "
            f"format ({type(error).__name__}). Send it again (with curl, by --data-binary), and "
            "check its Content-Type.",
        ) from error
