"""Recognising a long table, which has a row for each cell."""

import itertools
import re

import numpy as np

from widecov.errors import UnusableError, listing, quote
from widecov.tables.dates import are_dates
from widecov.tables.grids.cells import Kind
from widecov.tables.grids.index_columns import Body, Mask, is_label_name
from widecov.tables.patterns import matching
from widecov.tables.reader_settings import Reading
from widecov.tables.reshaping.pivoting import Key, columns_by_term, pivot, side_columns, term_of
from widecov.tables.table import Table
from widecov.vocabulary.arrays import COVARIANCE_ARRAYS, WEIGHTS

_WIDEST = 40  # columns: a long table has a few keys and measures, not one for each variable
_VARIABLE = re.compile(
    r"(?i)(ticker|tic|symbol|(ts_|stock_?)?code|permno|gvkey|cusip|isin|sedol|ric|asset|stock"
    r"|security|stkcd|secid|station|site|firm|fund"
    r"|instrument|gene|probe|protein|transcript|metabolite|variable|feature|channel|sensor|series"
    r"|wave(length|number))([ _.]?(id|name|symbol|nm))?"
)
_SAMPLE = re.compile(
    r"(?i)(.*[ _.])?(date|datadate|datetime|time|timestamp|year|quarter|month|week|day|period)"
    r"|(sample|subject|patient|cell|run|spectrum|scan)([ _.]?(id|name))?"
)


def pivoted(body: Body, labels: Mask, kept: Mask, factors: Mask, reading: Reading) -> Table | None:
    """None for a table that is not long. `labels` and `kept` say what its columns would else be.

    `factors` are the labels that the caller has named as covariates.
    """
    if list(reading.pivot) == ["none"] or reading.name in (*COVARIANCE_ARRAYS, WEIGHTS):
        return None
    if reading.pivot and (columns := _named_columns(body, reading)):
        return pivot(
            body, Key.of(body, columns[0]), Key.of(body, columns[1]), columns[2], factors, reading
        )
    if len(kept) > _WIDEST or len(body.numbers) < 4 or reading.index is False:
        return None
    keyed = (labels & ~factors) | (
        kept & [_could_be_key(body, column) for column in range(len(kept))]
    )
    values = np.flatnonzero(kept & ~keyed).tolist()
    if np.count_nonzero(keyed) < 2 or not values:
        return None
    keys = [Key.of(body, int(column)) for column in np.flatnonzero(keyed)[:8]]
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
        return pivot(body, sample, variable, values[0], factors, reading)
    worded = body.kinds[0, variable.column] == Kind.TEXT
    if not (named or (sample.dated and worded and count == len(sample.codes))):
        return None  # samples in a design of two factors, with a column for each variable
    if len(values := _chosen(body, values, reading) or values) == 1:
        return pivot(body, sample, variable, values[0], factors, reading)
    if factors.any():
        return None
    first, second, *others = (term_of(body, j) for j in (sample.column, variable.column, *values))
    raise UnusableError(
        "ambiguous_table",
        f"`{reading.name}` looks like a long table, with a row for each {quote(first)} and "
        f"{quote(second)}, but it has several columns of values: "
        f"{listing(list(map(quote, others)))}. "
        f"Choose one with pivot={first[:40]},{second[:40]},{others[0][:40]}; or set pivot=none if "
        "each row is a sample.",
    )


def _chosen(body: Body, values: list[int], reading: Reading) -> list[int]:
    """Of several columns of values, those that the other options leave."""
    beside = side_columns(body, reading)
    values = [column for column in values if column not in beside]
    names = [term_of(body, column) for column in values]
    included = matching(names, reading.include)[0]
    left = (included if included.any() else ~included) & ~matching(names, reading.exclude)[0]
    return list(itertools.compress(values, left))


def _likeness_to_samples(key: Key) -> int:
    named = bool(_SAMPLE.fullmatch(key.name)) - bool(_VARIABLE.fullmatch(key.name))
    return 2 * key.dated + named


def _could_be_key(body: Body, column: int) -> bool:
    """Of a column of numbers."""
    name, numbers = body.names[column] if body.names else "", body.numbers[:, column]
    named = is_label_name(name) or _VARIABLE.fullmatch(name) or _SAMPLE.fullmatch(name)
    whole = np.all(numbers % 1 == 0) or name.lower().startswith(("wave", "date"))
    return bool(whole and (named or (numbers.min() > 1e5 and are_dates(numbers))))


def _named_columns(body: Body, reading: Reading) -> list[int] | None:
    """None where `pivot` was meant for `data`, and this other array is not long."""
    width, places = body.numbers.shape[1], columns_by_term(body)
    columns = [places[term] for term in reading.pivot if term in places]
    if len(set(columns)) == 3:
        return columns
    if reading.name != "data":
        return None
    raise UnusableError(
        "invalid_option",
        "`pivot` must name three columns of `data`, as SAMPLE,VARIABLE,VALUE; it has "
        f"{listing([quote(term_of(body, j)) for j in range(min(width, 12))], width, 12)}.",
    )
