"""From a long table to a row for each sample and a column for each variable."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, quote
from widecov.tables.dates import are_dates, is_date
from widecov.tables.grids.cells import Kind
from widecov.tables.grids.covariate_columns import kept_texts
from widecov.tables.grids.index_columns import Body, Mask
from widecov.tables.patterns import are_chosen
from widecov.tables.reader_settings import Reading
from widecov.tables.reshaping.ordering import merged_order
from widecov.tables.table import Table, TextColumn
from widecov.tables.timeline import Timeline, about_sorting
from widecov.vocabulary.warnings import FileWarning, Notice

_SORTS_BY_TIME = re.compile(r"\d{4}[-/]?\d\d(?!\d\d?[-/.]\d{4})")

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Key:
    """A column of a long table that says which sample, or which variable, each row belongs to."""

    column: int
    name: str
    distinct: list[str]  # in the order of their first rows
    codes: NDArray[np.intp]  # each row's index in `distinct`
    dated: bool

    @classmethod
    def of(cls, body: Body, column: int) -> "Key":
        """Encode one column of the body as a key."""
        places: dict[str, int] = {}
        texts = (unicodedata.normalize("NFC", text) for text in body.labels(column))
        codes = np.array([places.setdefault(text, len(places)) for text in texts])
        numbers, distinct = body.numbers[:, column], list(places)
        dated = are_dates(numbers) if np.isfinite(numbers).all() else _are_dates(distinct[:20])
        return cls(column, body.names[column] if body.names else "", distinct, codes, dated)

    def pairs_with(self, other: "Key") -> NDArray[np.intp]:
        """Return a code for each row's combination of this key and another."""
        return self.codes * len(other.distinct) + other.codes


def _are_dates(texts: list[str]) -> bool:
    if all(map(is_date, texts)):
        return True
    timeline = None if texts[0].isdigit() else Timeline.of(texts)
    return timeline is not None and timeline.is_certain


def term_of(body: Body, column: int) -> str:
    """Return what an option would call the column: its name, or else its number in the file."""
    return (body.names[column] if body.names else "") or str(column + body.first_column)


def columns_by_term(body: Body) -> dict[str, int]:
    """Return each column's index by its number and by its name; a name outranks a number."""
    places = {str(column + body.first_column): column for column in range(body.numbers.shape[1])}
    return places | {name: column for column, name in enumerate(body.names or ())}


def side_columns(body: Body, reading: Reading) -> dict[int, str]:
    """Return the columns of weights and covariates, with what the options call each."""
    places, terms = columns_by_term(body), [*reading.weights, *reading.covariates]
    return {places[term]: term for term in terms if term in places}


def pivot(
    body: Body, sample: Key, variable: Key, value: int, factors: Mask, reading: Reading
) -> Table:
    """Pivot a long table to a row for each sample and a column for each variable.

    A variable that the caller leaves out keeps its column, but none of its rows is read.
    """
    own = (sample.column, variable.column, value)
    terms = ",".join(term_of(body, column)[:40] for column in own)
    beside = {j: term for j, term in side_columns(body, reading).items() if j not in own}
    levels = {j: beside.pop(j) for j in list(beside) if factors[j]}
    rows = np.flatnonzero(are_chosen(variable.distinct, reading)[variable.codes])
    _refuse_repeats(body, sample, variable, rows, f"`{reading.name}`", terms)
    for column in (value, *beside):
        _refuse_text(body, rows, column, reading)
    labels, about_order = _ordered_samples(sample, variable, rows, reading)
    names = [*variable.distinct, *beside.values()]
    reading.expand_to_table(len(labels) * len(names))
    reading.claim(12 * len(labels) * len(names))
    place = {label: index for index, label in enumerate(labels)}
    at = np.array([place.get(label, -1) for label in sample.distinct])[sample.codes[rows]]
    values = np.full((len(labels), len(names)), np.nan)
    file_rows = np.zeros(values.shape, np.int32)
    values[at, variable.codes[rows]] = body.numbers[rows, value]
    file_rows[at, variable.codes[rows]] = body.row_numbers[rows]
    for index, column in enumerate(beside, len(variable.distinct)):
        sources = _row_of_each_sample(body, column, body.numbers[:, column], rows, at, labels)
        values[:, index], file_rows[:, index] = (
            body.numbers[sources, column],
            body.row_numbers[sources],
        )
    texts = list[TextColumn]()
    for column, term in levels.items():
        (whole,) = kept_texts(body, np.arange(len(factors)) == column, reading)
        cells = np.array(whole.cells)
        codes = np.where(cells == "", np.nan, np.unique(cells, return_inverse=True)[1])
        sources = _row_of_each_sample(body, column, codes, rows, at, labels)
        texts.append(TextColumn(len(names) + len(texts) + 1, term, cells[sources].tolist()))
    message = (
        f"`{reading.name}` is a long table, and was read with pivot={terms}: {len(labels):,} "
        f"samples of {len(variable.distinct):,} variables. Set `pivot` to choose otherwise."
    )
    notices = (*([] if reading.pivot else [FileWarning.PIVOTED(message)]), *about_order)
    ignored = frozenset(term_of(body, j) for j in range(body.numbers.shape[1])) - {*names}
    dates = TextColumn(sample.column + body.first_column, sample.name, labels)
    # Its roles are known, so it is laid out as `layout` will expect.
    if reading.transposed and reading.name == "data":
        values, file_rows, labels, names = values.T, file_rows.T, names, labels
    return Table(
        values,
        names,
        labels,
        epsilon=None if body.epsilon is None else np.full(len(names), body.epsilon[value]),
        ignored=ignored if body.names else frozenset(),
        notices=notices,
        texts=texts,
        dates=dates if reading.follows_time else None,
        file_rows=file_rows,
    )


def _refuse_repeats(
    body: Body, sample: Key, variable: Key, rows: Rows, array: str, terms: str
) -> None:
    pairs = sample.pairs_with(variable)[rows]
    order = np.argsort(pairs, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(pairs[order]) == 0)):
        first, second = rows[order[repeats[0] : repeats[0] + 2]]
        raise UnusableError(
            "ambiguous_table",
            f"{array} was taken as a long table (pivot={terms}), but rows "
            f"{body.row_numbers[first]} and {body.row_numbers[second]} both hold "
            f"{quote(sample.distinct[sample.codes[first]])} and "
            f"{quote(variable.distinct[variable.codes[first]])}. Remove the repeats, name other "
            "columns with `pivot`, or set pivot=none if each row is a sample.",
        )


def _refuse_text(body: Body, rows: Rows, column: int, reading: Reading) -> None:
    kinds = body.kinds[rows, column]
    if len(wrong := rows[(kinds >= Kind.TEXT) | (kinds == Kind.FOREIGN)]):
        raise UnusableError(
            "not_a_number",
            f"Cells must be numbers, but `{reading.name}` has "
            f"{quote(body.cell(int(wrong[0]), column))} at row {body.row_numbers[wrong[0]]}, "
            f"{body.name(column)}. Correct the cell, or list it in `na_values` if it marks a gap.",
        )


def _row_of_each_sample(
    body: Body, column: int, cells: NDArray[np.float64], rows: Rows, at: Rows, labels: list[str]
) -> Rows:
    """Return, for each sample, a row that holds its value in a column of weights or covariates.

    The sample's other rows may repeat that value or leave it empty; any other value is refused.
    """
    sources, given = np.empty(len(labels), np.intp), ~np.isnan(cells[rows])
    sources[at] = rows
    sources[at[given][::-1]] = rows[given][::-1]
    differs = given & (cells[rows] != cells[sources[at]])
    if differs.any():
        wrong = int(differs.argmax())
        raise UnusableError(
            "ambiguous_table",
            f"In a long table, {body.name(column)} must hold one value for each sample, but rows "
            f"{body.row_numbers[sources[at[wrong]]]} and {body.row_numbers[rows[wrong]]} differ "
            f"for {quote(labels[at[wrong]])}. Weights, covariates and `by` describe whole samples.",
        )
    return sources


def _ordered_samples(
    sample: Key, variable: Key, rows: Rows, reading: Reading
) -> tuple[list[str], list[Notice]]:
    """Return the samples' labels in order, and any warning that they were sorted.

    Dates that begin with the year are sorted. Other labels keep the order of each variable's rows.
    """
    order = rows[np.argsort(variable.codes[rows], kind="stable")]
    codes, goes_on = sample.codes[order], np.diff(variable.codes[order]) == 0
    if not (sample.dated and all(map(_SORTS_BY_TIME.match, sample.distinct))):
        runs = np.split(codes, np.flatnonzero(~goes_on) + 1)
        return merged_order([[sample.distinct[code] for code in run] for run in runs]), []
    timeline = Timeline.of(sample.distinct) if reading.follows_time else None
    is_timed = timeline and timeline.is_certain
    rising = timeline.order() if timeline and is_timed else np.argsort(sample.distinct)
    labels = [sample.distinct[code] for code in rising[np.isin(rising, codes)]]
    steps = np.diff(np.argsort(rising)[codes])[goes_on]
    if is_timed and reading.name == "data" and np.any(steps < 0):
        return labels, about_sorting(bool(np.all(steps < 0)), labels[0], labels[-1], sample.name)
    return labels, []
