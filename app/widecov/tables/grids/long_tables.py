"""Long tables, with a row for each cell: recognising them, and pivoting them."""

import itertools
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, listing, quote
from widecov.tables.dates import are_dates, is_date
from widecov.tables.grids.cells import Kind
from widecov.tables.grids.index_columns import Body, Mask, is_label_name
from widecov.tables.ordering import merged_order
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FileWarning

_WIDEST = 40  # columns: a long table has a few keys and measures, not one for each variable
_VARIABLE = re.compile(
    r"(?i)(ticker|tic|symbol|ts_code|permno|gvkey|cusip|isin|sedol|ric|asset|stock|security"
    r"|instrument|gene|probe|protein|transcript|metabolite|variable|feature|channel|sensor|series"
    r"|wave(length|number))([ _.]?(id|name|symbol|nm))?"
)
_SAMPLE = re.compile(
    r"(?i)(.*[ _.])?(date|datadate|datetime|time|timestamp|year|quarter|month|week|day|period)"
    r"|(sample|subject|patient|cell|run|spectrum|scan)([ _.]?(id|name))?"
)
_SORTS_BY_TIME = re.compile(r"\d{4}[-/]?\d\d(?!\d\d?[-/.]\d{4})")


@dataclass(frozen=True)
class _Key:
    column: int
    name: str
    distinct: list[str]  # in the order of their first rows
    codes: NDArray[np.intp]
    dated: bool

    @classmethod
    def of(cls, body: Body, column: int) -> "_Key":
        places: dict[str, int] = {}
        texts = (unicodedata.normalize("NFC", text) for text in body.labels(column))
        codes = np.array([places.setdefault(text, len(places)) for text in texts])
        numbers, distinct = body.numbers[:, column], list(places)
        dated = (
            are_dates(numbers) if np.isfinite(numbers).all() else all(map(is_date, distinct[:20]))
        )
        return cls(column, body.names[column] if body.names else "", distinct, codes, dated)

    @property
    def likeness_to_samples(self) -> int:
        named = bool(_SAMPLE.fullmatch(self.name)) - bool(_VARIABLE.fullmatch(self.name))
        return 2 * self.dated + named

    def pairs_with(self, other: "_Key") -> NDArray[np.intp]:
        return self.codes * len(other.distinct) + other.codes


def pivoted(body: Body, labels: Mask, kept: Mask, reading: Reading) -> Table | None:
    """None for a table that is not long. `labels` and `kept` say what its columns would else be."""
    if list(reading.pivot) == ["none"] or reading.name in ("truth", "estimate", "sample_weights"):
        return None
    if reading.pivot and (columns := _named_columns(body, reading)):
        return _pivot(
            body, _Key.of(body, columns[0]), _Key.of(body, columns[1]), columns[2], reading
        )
    if len(kept) > _WIDEST or len(body.numbers) < 4 or reading.index is False:
        return None
    keyed = labels | (kept & [_could_be_key(body, column) for column in range(len(kept))])
    values = np.flatnonzero(kept & ~keyed).tolist()
    if np.count_nonzero(keyed) < 2 or not values:
        return None
    keys = [_Key.of(body, int(column)) for column in np.flatnonzero(keyed)[:8]]
    keys = [key for key in keys if 2 <= len(key.distinct) <= 0.75 * len(key.codes)]
    crossing = []
    for pair in itertools.combinations(keys, 2):
        sample, variable = sorted(pair, key=lambda key: -key.likeness_to_samples)
        count = len(np.unique(sample.pairs_with(variable)))
        # Neither is a mere class of the other, nor a part of the same date.
        if count > max(len(key.distinct) for key in pair) and variable.likeness_to_samples <= 0:
            crossing.append((count, -variable.likeness_to_samples, sample, variable))
    if not crossing:
        return None
    count, named, sample, variable = max(crossing, key=lambda entry: entry[:2])
    if len(values) == 1:
        return _pivot(body, sample, variable, values[0], reading)
    worded = body.kinds[0, variable.column] == Kind.TEXT
    if not (named or (sample.dated and worded and count == len(sample.codes))):
        return None  # samples in a design of two factors, with a column for each variable
    first, second, *others = (_term(body, j) for j in (sample.column, variable.column, *values))
    raise UnusableError(
        "ambiguous_table",
        f"`{reading.name}` looks like a long table, with a row for each {quote(first)} and "
        f"{quote(second)}, but it has several columns of values: "
        f"{listing(list(map(quote, others)))}. "
        f"Choose one with pivot={first[:40]},{second[:40]},{others[0][:40]}; or set pivot=none if "
        "each row is a sample.",
    )


def _could_be_key(body: Body, column: int) -> bool:
    """Of a column of numbers."""
    name, numbers = body.names[column] if body.names else "", body.numbers[:, column]
    named = is_label_name(name) or _VARIABLE.fullmatch(name) or _SAMPLE.fullmatch(name)
    whole = np.all(numbers % 1 == 0) or name.lower().startswith("wave")
    return bool(whole and (named or (numbers.min() > 1e5 and are_dates(numbers))))


def _term(body: Body, column: int) -> str:
    return (body.names[column] if body.names else "") or str(column + body.first_column)


def _named_columns(body: Body, reading: Reading) -> list[int] | None:
    """None where `pivot` was meant for `data`, and this other array is not long."""
    width = body.numbers.shape[1]
    places = {str(column + body.first_column): column for column in range(width)}
    places |= {name: column for column, name in enumerate(body.names or ())}
    columns = [places[term] for term in reading.pivot if term in places]
    if len(set(columns)) == 3:
        return columns
    if reading.name != "data":
        return None
    raise UnusableError(
        "invalid_option",
        "`pivot` must name three columns of `data`, as SAMPLE,VARIABLE,VALUE; it has "
        f"{listing([quote(_term(body, column)) for column in range(min(width, 12))], width, 12)}.",
    )


def _pivot(body: Body, sample: _Key, variable: _Key, value: int, reading: Reading) -> Table:
    terms = ",".join(_term(body, j)[:40] for j in (sample.column, variable.column, value))
    pairs = sample.pairs_with(variable)
    order = np.argsort(pairs, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(pairs[order]) == 0)):
        first, second = order[repeats[0]], order[repeats[0] + 1]
        raise UnusableError(
            "ambiguous_table",
            f"`{reading.name}` was taken as a long table (pivot={terms}), but rows "
            f"{body.row_numbers[first]} and {body.row_numbers[second]} both hold "
            f"{quote(sample.distinct[sample.codes[first]])} and "
            f"{quote(variable.distinct[variable.codes[first]])}. Remove the repeats, name other "
            "columns with `pivot`, or set pivot=none if each row is a sample.",
        )
    kinds = body.kinds[:, value]
    if len(wrong := np.flatnonzero((kinds >= Kind.TEXT) | (kinds == Kind.FOREIGN))):
        raise UnusableError(
            "not_a_number",
            f"Cells must be numbers, but `{reading.name}` has "
            f"{quote(body.cell(int(wrong[0]), value))} at row {body.row_numbers[wrong[0]]}, "
            f"{body.name(value)}. Correct the cell, or list it "
            "in `na_values` if it marks a gap.",
        )
    labels = _in_time_order(sample, variable)
    shape = (len(labels), len(variable.distinct))
    reading.expand_to_table(shape[0] * shape[1])
    reading.claim(8 * shape[0] * shape[1])
    place = {label: index for index, label in enumerate(labels)}
    rows = np.array([place[label] for label in sample.distinct])[sample.codes]
    values = np.full(shape, np.nan)
    values[rows, variable.codes] = body.numbers[:, value]
    message = (
        f"`{reading.name}` is a long table, and was read with pivot={terms}: {shape[0]:,} samples "
        f"of {shape[1]:,} variables. Set `pivot` to choose otherwise."
    )
    notices = () if reading.pivot else (FileWarning.PIVOTED(message),)
    # Its roles are known, so it is laid out as `layout` will expect.
    if reading.transposed and reading.name == "data":
        values, labels, names = values.T, variable.distinct, labels
    else:
        names = variable.distinct
    epsilon = None if body.epsilon is None else np.full(len(names), body.epsilon[value])
    return Table(values, names, labels, epsilon=epsilon, notices=notices)


def _in_time_order(sample: _Key, variable: _Key) -> list[str]:
    """Sorted where dates allow it; else in an order that keeps each variable's own."""
    if sample.dated and all(map(_SORTS_BY_TIME.match, sample.distinct)):
        return sorted(sample.distinct)
    order = np.argsort(variable.codes, kind="stable")
    runs = np.split(sample.codes[order], np.flatnonzero(np.diff(variable.codes[order])) + 1)
    return merged_order([[sample.distinct[code] for code in run] for run in runs])
