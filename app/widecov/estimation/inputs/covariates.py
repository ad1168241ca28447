"""Covariates, from columns of `data` or from a table beside it, as numbers to regress on.

The samples' covariates are found, kept beside their rows while those are cleaned, and encoded. The
covariates of `points` are then matched to those of the fit.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices
from widecov.core.number_fields import field_of
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.inputs import missing_values
from widecov.estimation.inputs.by_sample import DescribedRows, keys_of
from widecov.estimation.inputs.covariate_keys import Cells, as_level_names, match_rows
from widecov.estimation.warnings.about_data import look_like_random_walks
from widecov.runtime.guard import Guard
from widecov.tables.grids.cells import canonical_name, parse_number
from widecov.tables.labels import UNPAIRED, find_labels, plain_spelling
from widecov.tables.table import Table, as_real_values
from widecov.vocabulary.arrays import COVARIATES, POINT_COVARIATES
from widecov.vocabulary.warnings import FileWarning, FitWarning, Notice


@dataclass(frozen=True)
class Covariate:
    """One covariate: a quantity, or a factor with levels."""

    name: str | None
    number: int  # of its column, from 1
    in_data: bool  # or else in the table `covariates`
    levels: Sequence[str] | None = None  # of a factor

    def __str__(self) -> str:
        return quote(self.name) if self.name else f"number {self.number}"

    @property
    def width(self) -> int:
        """The number of regression columns that the covariate makes: 1, or one for each level."""
        return 1 if self.levels is None else len(self.levels)

    def is_named(self, name: str | None) -> bool:
        """Tell whether the covariate has this name, where 900 and 900.0 count as the same."""
        return canonical_name(name or "") == canonical_name(self.name or "")

    def is_called(self, term: str) -> bool:
        """Tell whether `term`, from an option, is the covariate's name or column number."""
        return self.is_named(term) or term == str(self.number)

    def regressors(self, cells: Cells, array: str) -> Array:
        """Encode n cells as n × `width`: a quantity as it is, a factor as indicators."""
        if self.levels is None:
            return self._quantities(cells, array)[:, None]
        words = as_level_names(cells)
        places: dict[str, int | None] = {level: place for place, level in enumerate(self.levels)}
        if others := [word for word in dict.fromkeys(words) if word not in places]:
            # A level such as "01" is text among a frame's categories, but a number in a CSV file.
            by_number = {parse_number(level, "point"): place for level, place in places.items()}
            by_number.pop(None, None)
            places |= {word: by_number.get(parse_number(word, "point")) for word in others}
        if unknown := [quote(word) for word in others if places[word] is None]:
            raise _refusal(
                f"The covariate {self} is {listing(unknown)} in `{array}`, but the samples show "
                f"only {listing(list(map(quote, self.levels)))}, so its effect is not known"
            )
        codes = np.array([places[word] for word in words])
        return np.asarray(codes[:, None] == np.arange(self.width), np.float64)

    def _quantities(self, cells: Cells, array: str) -> Array:
        """Return the cells as numbers, though they may have come as a frame's categories."""
        if isinstance(cells, np.ndarray):
            return cells
        numbers = np.array([parse_number(cell, "point") for cell in cells], dtype=np.float64)
        if not np.isfinite(numbers).all():
            raise _refusal(f"The covariate {self} is a number, but `{array}` has text for it")
        return numbers


Columns = list[tuple[Covariate, Cells]]


def columns_of(table: Table, markers: Sequence[float] = ()) -> Columns:
    """Return a table's columns of numbers and of text as covariates, in the file's order.

    The numbers may still be complex.
    """
    values: NDArray[Any] = table.values.astype(field_of(table.values).dtype)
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


def with_a_row_each(table: Table, rows: DescribedRows) -> Table:
    """Return a table of covariates upright, transposing it if only its columns match the `rows`."""
    if table.faults:
        raise UnusableError("not_a_number", next(iter(table.faults.values())))
    height, width = table.values.shape
    counts = rows.usual_counts if width in rows.usual_counts else (len(rows.kept),)
    is_on_side = width in counts and height not in (*counts, *rows.usual_counts) and not table.texts
    return Table(table.values.T, table.labels, table.columns) if is_on_side else table


def as_real(cells: Cells) -> Cells:
    """Return a covariate's cells with numbers as real ones. Complex ones are refused."""
    return as_real_values(cells, "A covariate") if isinstance(cells, np.ndarray) else cells


def take_cells(cells: Cells, rows: Indices) -> Cells:
    """Return a covariate's cells at these rows."""
    return cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows.tolist()]


def missing_cells(cells: Cells) -> np.ndarray:
    """Mark the cells that are empty, or hold no finite number."""
    return (
        ~np.isfinite(cells)
        if isinstance(cells, np.ndarray)
        else np.array([not cell for cell in cells])
    )


def _refusal(fault: str) -> UnusableError:
    """Return the error for points whose covariates do not match the fit's, because of `fault`."""
    return UnusableError("unmatched_variables", f"{fault}. Correct it, or leave those points out.")


def covariates_from_table(
    data: Dataset,
    table: Table,
    rows: DescribedRows,
    markers: Sequence[float],
    categorical: Sequence[str],
) -> tuple[Dataset, Columns]:
    """Read the array `covariates`, and match its rows to the samples.

    Returns the data with any new warnings, and the columns. Those that `categorical` names are
    never taken as the rows' labels.
    """
    table = with_a_row_each(table, rows)
    columns = [(each, as_real(cells)) for each, cells in columns_of(table, markers)]
    free = {
        place: (each.name or "", cells)
        for place, (each, cells) in enumerate(columns)
        if columns[1:] and not any(map(each.is_called, categorical))
    }
    order, labels, notices = match_rows(rows, COVARIATES, table, free)
    notices = [*table.notices, *notices]
    if 0 < len(labels) < len(columns):
        shown = listing([columns[place][0] for place in labels])
        message = f"The labels in {shown} of `covariates` are no covariate."
        notices.append(FileWarning.IGNORED_COLUMNS(message))
        columns = [column for place, column in enumerate(columns) if place not in labels]
    for each, cells in () if rows.spare is None else columns:
        if isinstance(cells, np.ndarray) and _looks_like_a_price(cells):
            message = (
                f"The covariate {each} wanders as a price does, but `transform` does not apply to "
                "a separate table. Send its changes, or make it a column of `data`."
            )
            notices.append(FitWarning.LOOKS_LIKE_LEVELS(message))
    return data.with_notices(*notices), [(each, take_cells(c, order)) for each, c in columns]


def _looks_like_a_price(cells: Array) -> bool:
    """Tell whether a column is like a random walk, and unlike a trend or sorted codes."""
    steps = np.diff(cells)
    turns = min(np.sum(steps > 0), np.sum(steps < 0)) > 0.1 * len(steps)
    return bool(turns and look_like_random_walks(cells[:, None]).any())


def covariates_named_in(
    data: Dataset, table: Table, terms: Sequence[str], option: str = COVARIATES
) -> tuple[Columns, list[Covariate]]:
    """Find the columns of `data` that the terms of an option name.

    Returns the columns of text with their cells, and the columns of numbers, which stay among the
    variables for now.
    """
    texts: Columns = [(Covariate(t.name, t.number, True), t.cells) for t in table.texts]
    texts = texts if data.variables.word == "column" else []
    names: Sequence[str | None] = data.variables.names or [None] * len(data.variables.numbers)
    known = [each for each, _ in texts]
    known += [
        Covariate(n, int(j), True) for n, j in zip(names, data.variables.numbers, strict=True)
    ]
    chosen = []
    for term in dict.fromkeys(terms):
        found = [each for each in known if each.is_named(term)]
        if len(found := found or [each for each in known if str(each.number) == term]) != 1:
            hint = " To send a table of covariates from Python, give a frame or a pathlib.Path."
            raise UnusableError(
                "invalid_option",
                f"`{option}` must name {data.variables.word}s of `data`, and {len(found)} are "
                f"called {quote(term)}. Use the names in the header or numbers from 1."
                + hint
                * (option == COVARIATES),
            )
        chosen += found
    texts = [column for column in texts if column[0] in chosen]
    return texts, [each for each in dict.fromkeys(chosen) if each not in dict(texts)]


def split_off(data: Dataset, covariates: Sequence[Covariate]) -> tuple[Dataset, Columns]:
    """Take these covariates out of the variables, and return the rest and their columns."""
    if not covariates:
        return data, []
    places = np.searchsorted(data.variables.numbers, [each.number for each in covariates])
    if len(places) == data.values.shape[1]:
        raise UnusableError(
            "invalid_option", "`covariates` leaves no variable in `data`. Name fewer."
        )
    cells = as_real_values(data.values[:, places], "A covariate").T
    rest = data.only_variables(np.delete(np.arange(data.values.shape[1]), places))
    return rest, list(zip(covariates, cells, strict=True))


def follow_samples(columns: Columns, before: Axis, after: Axis) -> Columns:
    """Cut covariate columns, which have a cell for each sample `before`, to the samples `after`."""
    if not columns:
        return columns
    kept = before.places_of(after.numbers)
    return [(each, take_cells(cells, kept)) for each, cells in columns]


def drop_incomplete_samples(data: Dataset, columns: Columns, *, drop: bool) -> Dataset:
    """Drop the samples that lack a covariate, or refuse them unless `drop` is set."""
    lacking = np.zeros(len(data.values), dtype=bool)
    for each, cells in columns:
        lacking |= missing_cells(cells)
        if lacking.any() and not drop:
            raise UnusableError(
                "missing_values",
                f"The covariate {each} has no finite value for the sample in "
                f"{data.samples.listing(lacking)}. Fill it in, or set missing=drop_samples.",
            )
    if not lacking.any():
        return data
    if np.count_nonzero(~lacking) < 2:
        raise UnusableError(
            "missing_values",
            "No estimate exists: fewer than 2 samples have every covariate. Use fewer covariates.",
        )
    message = f"Dropped the samples that lack a covariate: {data.samples.listing(lacking)}."
    return data.only_samples(~lacking).with_notices(FitWarning.MISSING_VALUES(message))


def in_listed_order(columns: Columns, terms: Sequence[str]) -> Columns:
    """Sort covariates as the caller listed them, which unnamed `point_covariates` must follow."""

    def place(column: tuple[Covariate, Cells]) -> int:
        return next((i for i, term in enumerate(terms) if column[0].is_called(term)), 0)

    return sorted(columns, key=place)


def encode_regressors(
    data: Dataset, columns: Columns, categorical: Sequence[str], guard: Guard
) -> tuple[Dataset, list[Covariate]]:
    """Return the data with their regressors (n × k), and the covariates with levels."""
    covariates, n = [], len(data.values)
    for each, cells in columns:
        if not isinstance(cells, np.ndarray) or any(map(each.is_called, categorical)):
            each = replace(each, levels=list(dict.fromkeys(as_level_names(cells))))
            data = data.with_notices(*_misspelt_level_warnings(each))
        elif np.abs(cells).max() > 1e120:
            raise UnusableError(
                "out_of_range", f"The covariate {each} exceeds 1e120. Change its units."
            )
        elif _runs_like_codes(cells):
            message = (
                f"The covariate {each} was taken as a quantity, with one slope. If its numbers "
                f"stand for groups, set categorical={each.name or each.number}."
            )
            data = data.with_notices(FitWarning.SUSPECTED_FACTOR(message))
        covariates.append(each)
    widths = [each.width for each in covariates]
    if sum(widths) - sum(each.levels is not None for each in covariates) > n - 2:
        raise UnusableError(
            "too_few_samples",
            f"The covariates leave nothing of {n:,} samples: {covariates[np.argmax(widths)]} alone "
            f"uses up {max(widths):,} degrees of freedom. Use fewer, and give dates as numbers.",
        )
    guard.claim(8 * 6 * n * sum(widths))
    guard.spend(30.0 * n * sum(widths) ** 2)
    parts = [
        each.regressors(cells, "data") for each, (_, cells) in zip(covariates, columns, strict=True)
    ]
    return replace(data, covariates=np.hstack(parts)), covariates


def _misspelt_level_warnings(factor: Covariate) -> list[Notice]:
    """Warn of two levels that differ only in case or punctuation, as North and north do."""
    if not (alike := spelt_alike(factor.levels or ())):
        return []
    message = (
        f"The covariate {factor} has the levels {alike}, and each was given a mean of its own. If "
        "they are one level, spell them alike."
    )
    return [FitWarning.SUSPECTED_FACTOR(message)]


def spelt_alike(levels: Iterable[str]) -> str | None:
    """Quote the first two levels that differ only in case or punctuation, if there are two."""
    seen: dict[Hashable, str] = {}
    for level in levels:
        # A lone letter's case is often meant, as for the alleles A and a.
        if len(level) > 2 and (first := seen.setdefault(plain_spelling(level), level)) != level:
            return f"{quote(first)} and {quote(level)}"
    return None


def _runs_like_codes(cells: Array) -> bool:
    """Tell whether a column holds just a few consecutive integers, as codes of groups do."""
    levels = np.unique(cells)
    return (
        3 <= len(levels) <= len(cells) / 3
        and levels[0] in (0, 1)
        and bool(np.all(np.diff(levels) == 1))
    )


def regressors_of_points(
    covariates: Sequence[Covariate],
    points: Table,
    beside: Table | None,
    markers: Sequence[float],
    sent: int,
) -> tuple[Array, list[Notice]]:
    """Return the regressors (k × c) of the k `points`, and any warning about pairing their rows.

    They come from `beside`, which is the array `point_covariates`, or else from the points' own
    columns. `sent` is how many columns of numbers `data` had.
    """
    table, array, rows = points, "points", None
    if beside is not None:
        count, keys = len(points.values), keys_of(points.labels, points)
        rows = DescribedRows(points.labels, keys, count, np.arange(count), name="`points`")
        table, array = with_a_row_each(beside, rows), POINT_COVARIATES
    columns, parts = columns_of(table, markers), []
    places = _places_of_covariates(covariates, columns, array, table.values.shape[1] == sent)
    for each, place in zip(covariates, places, strict=True):
        if place == UNPAIRED:
            raise UnusableError(
                "missing_array",
                f"The fit removed the effect of {listing(covariates)}, so each point needs "
                f"{'these' if covariates[1:] else 'this'} too, and `{array}` lacks {each}. Give "
                "`points` such columns by name, or send just those as `point_covariates`.",
            )
        if (lacking := np.flatnonzero(missing_cells(cells := columns[place][1]))).size:
            raise UnusableError(
                "missing_values",
                f"The covariate {each} has no finite value for point {lacking[0] + 1}. Fill it in.",
            )
        parts.append(each.regressors(as_real(cells), array))
    if rows is None:
        return np.hstack(parts), []
    free = {
        j: (own.name or "", as_real(c)) for j, (own, c) in enumerate(columns) if j not in places
    }
    order, _, notices = match_rows(rows, array, table, free)
    return np.hstack(parts)[order], notices


def _places_of_covariates(
    covariates: Sequence[Covariate], columns: Columns, array: str, is_like_data: bool
) -> list[int]:
    """Return which of the `columns` of an array holds each of a fit's covariates, or UNPAIRED.

    They go by name if both sides have names. Otherwise `point_covariates` holds just those, in
    order, and `points` that are as wide as the data have them in the same columns.
    """
    if all(each.name for each in covariates) and any(own.name for own, _ in columns):
        names = [own.name or "" for own, _ in columns]
        return list(find_labels([each.name or "" for each in covariates], names).tolist())
    if array == POINT_COVARIATES:
        is_alone = len(columns) == len(covariates)
        return [place if is_alone else UNPAIRED for place in range(len(covariates))]
    places = {own.number: place for place, (own, _) in enumerate(columns) if is_like_data}
    return [places.get(each.number, UNPAIRED) if each.in_data else UNPAIRED for each in covariates]
