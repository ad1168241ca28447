"""Covariates, from columns of `data` or from a table beside it, as numbers to regress on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from widecov.core.linalg import Array, Indices
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.inputs import missing_values
from widecov.estimation.inputs.by_sample import order_of_samples
from widecov.tables.grids.cells import canonical_name, text_of
from widecov.tables.table import COVARIATES, POINT_COVARIATES, Table
from widecov.vocabulary.warnings import FitWarning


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

    def is_called(self, term: str) -> bool:
        return canonical_name(term) == canonical_name(self.name or "") or term == str(self.number)

    def regressors(self, cells: "Cells", array: str) -> Array:
        """One column for a quantity, and one for each level of a factor."""
        if self.levels is None:
            if not isinstance(cells, np.ndarray):
                raise _refusal(f"The covariate {self} is a number, but `{array}` has text for it")
            return cells[:, None]
        places = {level: place for place, level in enumerate(self.levels)}
        words = _as_words(cells)
        if unknown := [quote(word) for word in dict.fromkeys(words) if word not in places]:
            raise _refusal(
                f"The covariate {self} is {listing(unknown)} in `{array}`, but the samples show "
                f"only {listing(list(map(quote, self.levels)))}, so its effect is not known"
            )
        return np.equal.outer([places[word] for word in words], range(len(places))) * 1.0


Cells = Array | Sequence[str]
Columns = list[tuple[Covariate, Cells]]


def columns_of(table: Table, markers: Sequence[float] = (), *, in_data: bool = False) -> Columns:
    """Its numbers and its kept text, in the order of the file."""
    values = missing_values.mark_missing(
        Dataset.of(table.values.astype(np.float64)), markers
    ).values
    numbers = (
        np.arange(values.shape[1]) + 1 if table.column_numbers is None else table.column_numbers
    )
    found: Columns = [
        (Covariate(table.columns[j] if table.columns else None, int(number), in_data), values[:, j])
        for j, number in enumerate(numbers)
    ]
    found += [(Covariate(text.name, text.number, in_data), text.cells) for text in table.texts]
    return sorted(found, key=lambda column: column[0].number)


def from_table(
    data: Dataset, table: Table, labels: Sequence[str] | None, markers: Sequence[float], spare: int
) -> tuple[Dataset, Columns]:
    """One row for each sample, of which the first `spare` may have none."""
    n = len(data.values)
    table = _upright(table, n, spare, COVARIATES)
    order = order_of_samples(table.labels, labels, n, len(table.values), COVARIATES)
    columns = [(each, _taken(cells, order)) for each, cells in columns_of(table, markers)]
    return data.noting(*table.notices), columns


def named_in(data: Dataset, table: Table, terms: Sequence[str]) -> tuple[Columns, list[Covariate]]:
    """The text columns that `terms` name; and the variables, which stay in `data` for now."""
    texts: Columns = [(Covariate(t.name, t.number, True), t.cells) for t in table.texts]
    texts = texts if data.variables.word == "column" else []
    names: Sequence[str | None] = data.variables.names or [None] * len(data.variables.numbers)
    known = [each for each, _ in texts]
    known += [
        Covariate(n, int(j), True) for n, j in zip(names, data.variables.numbers, strict=True)
    ]
    chosen = []
    for term in dict.fromkeys(terms):
        found = [each for each in known if canonical_name(each.name or "") == canonical_name(term)]
        if len(found := found or [each for each in known if str(each.number) == term]) != 1:
            raise UnusableError(
                "invalid_option",
                f"`covariates` must name {data.variables.word}s of `data`, and {len(found)} are "
                f"called {quote(term)}. Use the names in the header or numbers from 1, or send the "
                "covariates as an array beside `data`.",
            )
        chosen += found
    texts = [column for column in texts if column[0] in chosen]
    return texts, [each for each in dict.fromkeys(chosen) if each not in dict(texts)]


def split_off(data: Dataset, covariates: Sequence[Covariate]) -> tuple[Dataset, Columns]:
    """`data` without those variables, and their cells."""
    if not covariates:
        return data, []
    places = np.searchsorted(data.variables.numbers, [each.number for each in covariates])
    if len(places) == data.values.shape[1]:
        raise UnusableError(
            "invalid_option", "`covariates` leaves no variable in `data`. Name fewer."
        )
    cells = data.values[:, places].astype(np.float64).T
    rest = data.only_variables(np.delete(np.arange(data.values.shape[1]), places))
    return rest, list(zip(covariates, cells, strict=True))


def rows_of(columns: Columns, before: Axis, after: Axis) -> Columns:
    """Of cells that went with the samples `before`, those of the samples that are left."""
    if not columns:
        return columns
    kept = np.flatnonzero(np.isin(before.numbers, after.numbers))
    return [(each, _taken(cells, kept)) for each, cells in columns]


def without_gaps(data: Dataset, columns: Columns, *, drop: bool) -> Dataset:
    for each, cells in columns:
        if (lacking := _lacking(cells)).any() and not drop:
            raise UnusableError(
                "missing_values",
                f"The covariate {each} has no finite value for the sample in "
                f"{data.samples.several(lacking)}. Fill it in, or set missing=drop_samples.",
            )
    lacking = np.any([_lacking(cells) for _, cells in columns], axis=0)
    if not lacking.any():
        return data
    message = f"Dropped the samples that lack a covariate: {data.samples.several(lacking)}."
    return data.only_samples(~lacking).noting(FitWarning.MISSING_VALUES(message))


def encoded(
    data: Dataset, columns: Columns, categorical: Sequence[str]
) -> tuple[Dataset, list[Covariate]]:
    """`data` with its regressors, and the covariates with their levels."""
    covariates, n = [], len(data.values)
    for each, cells in columns:
        if not isinstance(cells, np.ndarray) or is_categorical(each, categorical):
            each = replace(each, levels=list(dict.fromkeys(_as_words(cells))))
        elif np.abs(cells).max() > 1e120:
            raise UnusableError(
                "out_of_range", f"The covariate {each} exceeds 1e120. Change its units."
            )
        elif _runs_like_codes(cells):
            message = (
                f"The covariate {each} was taken as a quantity, with one slope. If its numbers "
                f"stand for groups, set categorical={each.name or each.number}."
            )
            data = data.noting(FitWarning.SUSPECTED_FACTOR(message))
        covariates.append(each)
    widths = [each.width for each in covariates]
    if sum(widths) - sum(each.levels is not None for each in covariates) > n - 2:
        raise UnusableError(
            "too_few_samples",
            f"The covariates leave nothing of {n:,} samples: {covariates[np.argmax(widths)]} alone "
            f"uses up {max(widths):,} degrees of freedom. Use fewer, and no column of labels.",
        )
    parts = [
        each.regressors(cells, "data") for each, (_, cells) in zip(covariates, columns, strict=True)
    ]
    return replace(data, covariates=np.hstack(parts)), covariates


def is_categorical(covariate: Covariate, categorical: Sequence[str]) -> bool:
    return any(map(covariate.is_called, categorical))


def of_points(
    covariates: Sequence[Covariate],
    table: Table,
    array: str,
    count: int,
    markers: Sequence[float],
    sent: int,
) -> Array:
    """The regressors of `count` points, from `point_covariates` or from `points` itself.

    `sent` is how many columns of numbers `data` had.
    """
    if array == POINT_COVARIATES:
        table = _upright(table, count, 0, array)
    columns, parts = columns_of(table, markers), []
    by_name = all(each.name for each in covariates) and any(own.name for own, _ in columns)
    by_place = len(columns) == len(covariates) if array == POINT_COVARIATES else False
    by_number = array != POINT_COVARIATES and table.values.shape[1] == sent
    for place, each in enumerate(covariates):
        if by_name:
            found = [
                c
                for own, c in columns
                if canonical_name(own.name or "") == canonical_name(each.name or "")
            ]
        elif by_place:
            found = [columns[place][1]]
        else:
            found = [
                c for own, c in columns if by_number and each.in_data and own.number == each.number
            ]
        if len(found) != 1:
            raise UnusableError(
                "missing_array",
                f"The fit removed the effect of {listing(covariates)}, so each point needs "
                f"{'these' if covariates[1:] else 'this'} too, and `{array}` lacks {each}. Give "
                "`points` such columns by name, or send just those as `point_covariates`.",
            )
        if (lacking := np.flatnonzero(_lacking(found[0]))).size:
            raise UnusableError(
                "missing_values",
                f"The covariate {each} has no finite value for point {lacking[0] + 1}. Fill it in.",
            )
        parts.append(each.regressors(found[0], array))
    return np.hstack(parts)


def _upright(table: Table, count: int, spare: int, array: str) -> Table:
    """With a row for each sample. A vector, or a table of numbers on its side, is turned."""
    if table.faults:
        raise UnusableError("not_a_number", next(iter(table.faults.values())))
    rows, columns = table.values.shape
    if rows in (count, count - spare):
        return table
    if columns in (count, count - spare) and not table.texts:
        return Table(table.values.T, table.labels, table.columns)
    raise UnusableError(
        "invalid_shape",
        f"`{array}` must have a row for each of the {count:,} rows that it describes; it has "
        f"{rows:,}."
        + " To name columns of `data`, give their names or numbers as text."
        * (array == COVARIATES),
    )


def _taken(cells: Cells, rows: Indices) -> Cells:
    return cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows.tolist()]


def _as_words(cells: Cells) -> list[str]:
    return [
        canonical_name(text_of(cell))
        for cell in (cells.tolist() if isinstance(cells, np.ndarray) else cells)
    ]


def _lacking(cells: Cells) -> np.ndarray:
    return (
        ~np.isfinite(cells)
        if isinstance(cells, np.ndarray)
        else np.array([not cell for cell in cells])
    )


def _runs_like_codes(cells: Array) -> bool:
    levels = np.unique(cells)
    return (
        3 <= len(levels) <= len(cells) / 3
        and levels[0] in (0, 1)
        and bool(np.all(np.diff(levels) == 1))
    )


def _refusal(fault: str) -> UnusableError:
    return UnusableError("unmatched_variables", f"{fault}. Correct it, or leave those points out.")
