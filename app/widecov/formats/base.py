"""What every format shares: the `Payload` that readers give, and the `Result` that writers take."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnreadableError, WidecovError
from widecov.runtime.guard import StoppedError, checkpoint
from widecov.tables.table import Table
from widecov.vocabulary.arrays import COVARIATES, VARIABLES
from widecov.vocabulary.outputs import OUTPUTS

Chunks = list[bytes | memoryview]  # an encoded reply, in pieces that need not be joined


@dataclass(frozen=True)
class Payload:
    """The arrays in a request's body by name, and any options that came beside them."""

    tables: dict[str, Table]
    options: dict[str, Any] = field(default_factory=dict)
    file_names: dict[str, str] = field(default_factory=dict)  # by array, where a form gives them


@dataclass(frozen=True)
class Frame:
    """A caller's data frame, which a reader in the same process takes in place of its bytes."""

    to_arrow: Callable[[], Any]  # makes the Arrow table that the client would send
    # The rest is given only if every column holds plain numbers.
    numbers: NDArray[Any] | None = None  # n × p
    names: Sequence[str] = ()
    epsilon: NDArray[np.float64] | None = None  # each column's relative precision
    # A pandas index: its evenly spaced numbers, or each level by name. A level is a list of text,
    # a numpy array or an Arrow array.
    index: dict[str, Any] | range = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    """A reply before it is encoded: its output arrays by name, and its other fields."""

    summary: dict[str, Any]
    outputs: dict[str, Any]  # an array, or a dict of arrays
    order: str = "C"  # of raw bytes

    @property
    def variables(self) -> Sequence[str] | None:
        """The names along the last axis of the single output, if that axis is the variables."""
        by_variable = OUTPUTS[self.single()[0]].axes[-1] == VARIABLES
        return self.summary["variables"] if by_variable else None

    @property
    def square(self) -> bool:
        """Whether the single output is p × p, so that the variables name its rows too."""
        return OUTPUTS[self.single()[0]].dense

    @property
    def effect_labels(self) -> Sequence[str] | None:
        """The labels of the single output's rows, if those are the covariates' effects."""
        by_covariate = OUTPUTS[self.single()[0]].axes[0] == COVARIATES
        return self.summary["row_labels"][COVARIATES] if by_covariate else None

    @property
    def is_complex(self) -> bool:
        """Whether any output is complex."""
        return any(array.dtype.kind == "c" for _, array in self.flat())

    @property
    def table(self) -> dict[str, NDArray[Any]] | None:
        """The single output's columns by name if it is a table, and otherwise None."""
        ((name, output),) = self.outputs.items()
        return output if OUTPUTS[name].is_table else None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the single output; for a table, its rows and columns."""
        if table := self.table:
            return len(next(iter(table.values()))), len(table)
        return self.single()[1].shape

    def flat(self) -> Iterator[tuple[str, NDArray[Any]]]:
        """Yield each array with its name, which is `output.part` for a part of an output."""
        for name, output in self.outputs.items():
            if isinstance(output, dict):
                yield from ((f"{name}.{part}", array) for part, array in output.items())
            else:
                yield name, output

    def single(self) -> tuple[str, NDArray[Any]]:
        """Return the name and the array of a result that holds exactly one."""
        (only,) = self.flat()
        return only


def format_complex(number: complex) -> str:
    """Write a complex number as text, always with both parts, since 2j alone could be a label."""
    return f"{float(number.real)!r}{number.imag:+}j"


def row_blocks(array: NDArray[Any], entries: int = 2**16) -> Iterator[NDArray[Any]]:
    """Yield an array in contiguous blocks of rows, so small that encoding one stalls no thread."""
    step = max(1, entries // max(1, array[:1].size))
    for start in range(0, len(array), step):
        checkpoint()
        yield np.ascontiguousarray(array[start : start + step])


def are_column_names(covariates: object) -> bool:
    """Return whether a value of `covariates` names columns, rather than being a factor itself.

    Names are words that do not repeat, whereas a factor's levels do.
    """
    words = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        return False
    return len(set(words)) == len(words)


@contextmanager
def refusing_damaged(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file of this `kind` into one refusal.

    The library's message is left out, because it may quote the file.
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
