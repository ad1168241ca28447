"""Recognising a long table, which has a row for each cell, and pivoting it to a row a sample."""

import itertools
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, listing, quote
from widecov.tables.dates import are_dates, is_date
from widecov.tables.grids.body import Mask, TableBody, factor_columns
from widecov.tables.grids.cells import Kind
from widecov.tables.grids.index_columns import is_label_name
from widecov.tables.names import are_chosen, match_names, merged_order
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table, TextColumn
from widecov.tables.timeline import Timeline, sorted_by_date_warnings
from widecov.vocabulary.arrays import COVARIANCE_ARRAYS, WEIGHTS
from widecov.vocabulary.warnings import FileWarning, Notice

_MOST_COLUMNS = 40  # a long table has a few keys and measures, not one for each variable
_VARIABLE_KEY_NAME = re.compile(
    r"(?i)(ticker|tic|symbol|(ts_|stock_?)?code|permno|gvkey|cusip|isin|sedol|ric|asset|stock"
    r"|security|stkcd|secid|station|site|firm|fund"
    r"|instrument|gene|probe|protein|transcript|metabolite|variable|feature|channel|sensor|series"
    r"|wave(length|number))([ _.]?(id|name|symbol|nm))?"
)
_SAMPLE_KEY_NAME = re.compile(
    r"(?i)(.*[ _.])?(date|datadate|datetime|time|timestamp|year|quarter|month|week|day|period)"
    r"|(sample|subject|patient|cell|run|spectrum|scan)([ _.]?(id|name))?"
)


_SORTS_BY_TIME = re.compile(r"\d{4}[-/]?\d\d(?!\d\d?[-/.]\d{4})")

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class _KeyColumn:
    """A column of a long table that says which sample, or which variable, each row belongs to."""

    column: int
    name: str
    distinct: list[str]  # in the order of their first rows
    codes: NDArray[np.intp]  # each row's index in `distinct`
    dated: bool

    @classmethod
    def of(cls, body: TableBody, column: int) -> "_KeyColumn":
        """Encode one column of the body as a key."""
        places: dict[str, int] = {}
        texts = (unicodedata.normalize("NFC", text) for text in body.labels(column))
        codes = np.array([places.setdefault(text, len(places)) for text in texts])
        numbers, distinct = body.numbers[:, column], list(places)
        dated = are_dates(numbers) if np.isfinite(numbers).all() else _are_dates(distinct[:20])
        return cls(column, body.names[column] if body.names else "", distinct, codes, dated)

    def pairs_with(self, other: "_KeyColumn") -> NDArray[np.intp]:
        """Return a code for each row's combination of this key and another."""
        return self.codes * len(other.distinct) + other.codes


def pivot_if_long(
    body: TableBody, labels: Mask, kept: Mask, factors: Mask, reading: Reading
) -> Table | None:
    """Return the table pivoted to a row for each sample, or None if it is not long.

    `labels` and `kept` mark what would otherwise be its columns of labels and of variables.
    `factors` are the labels that the caller has named as covariates.
    """
    if list(reading.pivot) == ["none"] or reading.name in (*COVARIANCE_ARRAYS, WEIGHTS):
        return None
    if reading.pivot and (columns := _pivot_columns(body, reading)):
        return _pivot(
            body,
            _KeyColumn.of(body, columns[0]),
            _KeyColumn.of(body, columns[1]),
            columns[2],
            factors,
            reading,
        )
    if len(kept) > _MOST_COLUMNS or len(body.numbers) < 4 or reading.index is False:
        return None
    keyed = (labels & ~factors) | (
        kept & [_could_be_key(body, column) for column in range(len(kept))]
    )
    values = np.flatnonzero(kept & ~keyed).tolist()
    if np.count_nonzero(keyed) < 2 or not values:
        return None
    keys = [_KeyColumn.of(body, int(column)) for column in np.flatnonzero(keyed)[:8]]
    keys = [key for key in keys if 2 <= len(key.distinct) <= 0.75 * len(key.codes)]
    crossing = []
    for pair in itertools.combinations(keys, 2):
        sample, variable = sorted(pair, key=lambda key: -_likeness_to_samples(key))
        count = len(np.unique(sample.pairs_with(variable)))
        # Neither is a mere class of the other, nor a part of the same date.
        if count > max(len(key.distinct) for key in pair) and _likeness_to_samples(variable) <= 0:
            crossing.append((count, -_likeness_to_samples(variable), sample, variable))
    if not crossing:
        return None
    count, named, sample, variable = max(crossing, key=lambda entry: entry[:2])
    if len(values) == 1:
        return _pivot(body, sample, variable, values[0], factors, reading)
    worded = body.kinds[0, variable.column] == Kind.TEXT
    if not (named or (sample.dated and worded and count == len(sample.codes))):
        return None  # samples in a design of two factors, with a column for each variable
    if len(values := _chosen_value_columns(body, values, reading) or values) == 1:
        return _pivot(body, sample, variable, values[0], factors, reading)
    if factors.any():
        return None
    first, second, *others = (
        _option_term(body, j) for j in (sample.column, variable.column, *values)
    )
    raise UnusableError(
        "ambiguous_table",
        f"`{reading.name}` looks like a long table, with a row for each {quote(first)} and "
        f"{quote(second)}, but it has several columns of values: "
        f"{listing(list(map(quote, others)))}. "
        f"Choose one with pivot={first[:40]},{second[:40]},{others[0][:40]}; or set pivot=none if "
        "each row is a sample.",
    )


def _pivot_columns(body: TableBody, reading: Reading) -> list[int] | None:
    """Return the sample, variable and value columns that the `pivot` option names.

    None where `pivot` was meant for `data`, and this other array is not long.
    """
    width, places = body.numbers.shape[1], _columns_by_term(body)
    columns = [places[term] for term in reading.pivot if term in places]
    if len(set(columns)) == 3:
        return columns
    if reading.name != "data":
        return None
    raise UnusableError(
        "invalid_option",
        "`pivot` must name three columns of `data`, as SAMPLE,VARIABLE,VALUE; it has "
        f"{listing([quote(_option_term(body, j)) for j in range(min(width, 12))], width, 12)}.",
    )


def is_key_name(name: str) -> bool:
    """Return whether a column's name suits the samples or the variables of a long table."""
    is_known = _VARIABLE_KEY_NAME.fullmatch(name) or _SAMPLE_KEY_NAME.fullmatch(name)
    return bool(is_known) or is_label_name(name)


def _could_be_key(body: TableBody, column: int) -> bool:
    """Return whether a column of numbers could name a long table's samples or variables."""
    name, numbers = body.names[column] if body.names else "", body.numbers[:, column]
    if not (is_key_name(name) or (numbers.min() > 1e5 and are_dates(numbers))):
        return False
    return bool(np.all(numbers % 1 == 0)) or name.lower().startswith(("wave", "date"))


def _likeness_to_samples(key: _KeyColumn) -> int:
    """Score a key by its name and its dates: above 0 suggests samples, and below 0 variables."""
    named = bool(_SAMPLE_KEY_NAME.fullmatch(key.name)) - bool(
        _VARIABLE_KEY_NAME.fullmatch(key.name)
    )
    return 2 * key.dated + named


def _chosen_value_columns(body: TableBody, values: list[int], reading: Reading) -> list[int]:
    """Return the columns of values that `include`, `exclude`, weights and covariates leave."""
    beside = _weight_and_covariate_columns(body, reading)
    values = [column for column in values if column not in beside]
    names = [_option_term(body, column) for column in values]
    included = match_names(names, reading.include)[0]
    left = (included if included.any() else ~included) & ~match_names(names, reading.exclude)[0]
    return list(itertools.compress(values, left))


def _are_dates(texts: list[str]) -> bool:
    """Tell whether all the texts look like dates, or parse as dates in one certain order."""
    if all(map(is_date, texts)):
        return True
    timeline = None if texts[0].isdigit() else Timeline.of(texts)
    return timeline is not None and timeline.is_certain


def _option_term(body: TableBody, column: int) -> str:
    """Return what an option would call the column: its name, or else its number in the file."""
    return (body.names[column] if body.names else "") or str(column + body.first_column)


def _columns_by_term(body: TableBody) -> dict[str, int]:
    """Return each column's index by its number and by its name; a name outranks a number."""
    places = {str(column + body.first_column): column for column in range(body.numbers.shape[1])}
    return places | {name: column for column, name in enumerate(body.names or ())}


def _weight_and_covariate_columns(body: TableBody, reading: Reading) -> dict[int, str]:
    """Return the columns of weights and covariates, with what the options call each."""
    places, terms = _columns_by_term(body), [*reading.weights, *reading.covariates]
    return {places[term]: term for term in terms if term in places}


def _pivot(
    body: TableBody,
    sample: _KeyColumn,
    variable: _KeyColumn,
    value: int,
    factors: Mask,
    reading: Reading,
) -> Table:
    """Pivot a long table to a row for each sample and a column for each variable.

    A variable that the caller leaves out keeps its column, but none of its rows is read.
    """
    own = (sample.column, variable.column, value)
    terms = ",".join(_option_term(body, column)[:40] for column in own)
    beside = {
        j: term for j, term in _weight_and_covariate_columns(body, reading).items() if j not in own
    }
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
        (whole,) = factor_columns(body, np.arange(len(factors)) == column, reading)
        cells = np.array(whole.cells)
        codes = np.where(cells == "", np.nan, np.unique(cells, return_inverse=True)[1])
        sources = _row_of_each_sample(body, column, codes, rows, at, labels)
        texts.append(TextColumn(len(names) + len(texts) + 1, term, cells[sources].tolist()))
    message = (
        f"`{reading.name}` is a long table, and was read with pivot={terms}: {len(labels):,} "
        f"samples of {len(variable.distinct):,} variables. Set `pivot` to choose otherwise."
    )
    notices = (*([] if reading.pivot else [FileWarning.PIVOTED(message)]), *about_order)
    ignored = frozenset(_option_term(body, j) for j in range(body.numbers.shape[1])) - {*names}
    dates = TextColumn(sample.column + body.first_column, sample.name, labels)
    # Its roles are known, so it is laid out as `layout` will expect.
    if reading.has_variables_in_rows:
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
    body: TableBody, sample: _KeyColumn, variable: _KeyColumn, rows: Rows, array: str, terms: str
) -> None:
    """Refuse a long table in which two of `rows` are for the same sample and variable."""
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


def _refuse_text(body: TableBody, rows: Rows, column: int, reading: Reading) -> None:
    """Refuse a cell in these rows of a long table's column that cannot be read as a number."""
    kinds = body.kinds[rows, column]
    if len(wrong := rows[(kinds >= Kind.TEXT) | (kinds == Kind.OTHER_NUMBER)]):
        raise UnusableError(
            "not_a_number",
            f"Cells must be numbers, but `{reading.name}` has "
            f"{quote(body.cell(int(wrong[0]), column))} at row {body.row_numbers[wrong[0]]}, "
            f"{body.name(column)}. Correct the cell, or list it in `na_values` if it marks a gap.",
        )


def _row_of_each_sample(
    body: TableBody,
    column: int,
    cells: NDArray[np.float64],
    rows: Rows,
    at: Rows,
    labels: list[str],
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
    sample: _KeyColumn, variable: _KeyColumn, rows: Rows, reading: Reading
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
        return labels, sorted_by_date_warnings(
            bool(np.all(steps < 0)), labels[0], labels[-1], sample.name
        )
    return labels, []
