"""One covariate, and its cells as a table holds them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from widecov.core.linalg import Array, Indices
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.inputs import missing_values
from widecov.tables.grids.cells import canonical_name, text_of
from widecov.tables.table import COVARIATES, Table, real_cells


@dataclass(frozen=True)
class Covariate:
    name: str | None
    number: int  # of its column, from 1
    in_data: bool  # or else in the table `covariates`
    levels: Sequence[str] | None = None  # of a factor

    def __str__(self) -> str:
        return quote(self.name) if self.name else f"number {self.number}"

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    def is_named(self, name: str | None) -> bool:
        return canonical_name(name or "") == canonical_name(self.name or "")

    def is_called(self, term: str) -> bool:
        return self.is_named(term) or term == str(self.number)

    def regressors(self, cells: "Cells", array: str) -> Array:
        """One column for a quantity, and one for each level of a factor."""
        if self.levels is None:
            if not isinstance(cells, np.ndarray):
                raise _refusal(f"The covariate {self} is a number, but `{array}` has text for it")
            return cells[:, None]
        places = {level: place for place, level in enumerate(self.levels)}
        words = as_words(cells)
        if unknown := [quote(word) for word in dict.fromkeys(words) if word not in places]:
            raise _refusal(
                f"The covariate {self} is {listing(unknown)} in `{array}`, but the samples show "
                f"only {listing(list(map(quote, self.levels)))}, so its effect is not known"
            )
        return np.equal.outer([places[word] for word in words], range(len(places))) * 1.0


Cells = Array | Sequence[str]
Columns = list[tuple[Covariate, Cells]]


def columns_of(table: Table, markers: Sequence[float] = ()) -> Columns:
    """Its numbers, which may still be complex, and its kept text, in the order of the file."""
    values = table.values if table.is_complex else table.values.astype(np.float64)
    values = missing_values.mark_missing(Dataset.of(values), markers).values
    numbers = (
        np.arange(values.shape[1]) + 1 if table.column_numbers is None else table.column_numbers
    )
    found: Columns = [
        (Covariate(table.columns[j] if table.columns else None, int(number), False), values[:, j])
        for j, number in enumerate(numbers)
    ]
    found += [(Covariate(text.name, text.number, False), text.cells) for text in table.texts]
    return sorted(found, key=lambda column: column[0].number)


def upright(table: Table, count: int, spare: int, array: str) -> Table:
    """With a row for each sample. A vector, or a table of numbers on its side, is turned."""
    if table.faults:
        raise UnusableError("not_a_number", next(iter(table.faults.values())))
    rows, columns = table.values.shape
    if rows in (count, count - spare):
        return table
    if columns in (count, count - spare) and not table.texts:
        return Table(table.values.T, table.labels, table.columns)
    hint = " To name columns of `data`, give their names or numbers as text."
    raise UnusableError(
        "invalid_shape",
        f"`{array}` must have a row for each of the {count:,} rows that it describes; it has "
        f"{rows:,}.{hint if array == COVARIATES else ''}",
    )


def as_real(cells: Cells) -> Cells:
    return real_cells(cells, "A covariate") if isinstance(cells, np.ndarray) else cells


def taken(cells: Cells, rows: Indices) -> Cells:
    return cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows.tolist()]


def as_words(cells: Cells) -> list[str]:
    return [
        canonical_name(text_of(cell))
        for cell in (cells.tolist() if isinstance(cells, np.ndarray) else cells)
    ]


def are_lacking(cells: Cells) -> np.ndarray:
    return (
        ~np.isfinite(cells)
        if isinstance(cells, np.ndarray)
        else np.array([not cell for cell in cells])
    )


def _refusal(fault: str) -> UnusableError:
    return UnusableError("unmatched_variables", f"{fault}. Correct it, or leave those points out.")
