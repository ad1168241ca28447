"""Finding the columns of a table of covariates that label its rows, and are no covariates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from widecov.core.linalg import Array, Indices
from widecov.estimation.inputs.by_sample import (
    DescribedRows,
    Key,
    is_key,
    keys_of,
)
from widecov.tables.dates import DATE_NAME, PLAIN_DATE_NAME, are_calendar_days, are_months
from widecov.tables.grids.cells import canonical_name, cell_text
from widecov.tables.grids.index_columns import is_identifier, is_label_name
from widecov.tables.labels import are_row_numbers, find_labels
from widecov.tables.table import Table
from widecov.tables.timeline import are_all_dates
from widecov.vocabulary.warnings import Notice

Cells = Array | Sequence[str]


@dataclass(frozen=True)
class _KeyColumn:
    """One or more columns by which the rows of a table of covariates could be matched."""

    key: Key
    columns: list[int]  # those to leave out of the covariates, if the key pairs with the samples'
    is_sure: bool = False  # they are left out even if it does not
    is_date: bool = False  # its name says that it holds dates


def as_level_names(cells: Cells) -> list[str]:
    """Return each cell as the name of a factor's level."""
    return [
        canonical_name(cell_text(cell))
        for cell in (cells.tolist() if isinstance(cells, np.ndarray) else cells)
    ]


def match_rows(
    rows: DescribedRows, array: str, table: Table, columns: Mapping[int, tuple[str, Cells]]
) -> tuple[Indices, list[int], list[Notice]]:
    """Return the table's row for each of `rows`, the columns that are labels, and any warnings.

    `columns` holds the name and the cells of those that may be labels, by their places. Text that
    never repeats surely is, and so are dates such as 20241231. Other numbers may be a covariate,
    and count only if they turn out to pair with the labels of `rows`.
    """
    found = [*_single_columns(columns, rows), *_calendar_columns(columns)] if rows.keys else []
    found = [each for each in found if is_key(each.key)]
    are_dated = any(map(are_all_dates, rows.keys))
    meant = [each for each in found if each.is_sure or (each.is_date and are_dated)]
    # Any other column is tried quietly, since it is no fault if it does not pair.
    meant += [each for each in found if each not in meant and rows.pairs_with(each.key)]
    keys = [*keys_of(table.labels), *(each.key for each in meant)]
    order, paired, notices = rows.order_of(array, len(table.values), table.labels, keys)
    labels = {j for each in found if each.is_sure or each.key is paired for j in each.columns}
    return order, sorted(labels), notices


def _single_columns(
    columns: Mapping[int, tuple[str, Cells]], rows: DescribedRows
) -> Iterator[_KeyColumn]:
    """Yield each column that might label the rows: text, dates, or numbers that look like ids."""
    are_numbered = all(map(are_row_numbers, rows.keys))
    for place, (name, cells) in columns.items():
        is_date, is_id = bool(PLAIN_DATE_NAME.fullmatch(name)), is_identifier(name)
        is_named = is_label_name(name) or bool(DATE_NAME.fullmatch(name))
        if not isinstance(cells, np.ndarray) or _are_calendar_codes(
            cells, is_named=is_named or not place
        ):
            yield _KeyColumn(as_level_names(cells), [place], is_sure=True)
        elif not place and (is_id or is_date or _are_among(cells, rows.keys[0])):
            yield _KeyColumn(as_level_names(cells), [place], is_date=is_date)
        elif not place and is_named:
            # Years beside dates are a trend, unless the rows are out of order without them.
            key = as_level_names(cells)
            is_in_order = np.array_equal(find_labels(rows.keys[0], key), np.arange(len(key)))
            yield _KeyColumn(key, [] if is_in_order else [place])
        elif is_named and (not are_numbered or name.lower().endswith("id")):
            # A later column such as `time` or `year` puts the rows in order, and is still a trend.
            yield _KeyColumn(as_level_names(cells), [place] * (is_id or is_date), is_date=is_date)


def _are_among(cells: Array, key: Key) -> bool:
    """Tell whether every number is one of the labels in a key, just as it is written there."""
    return {*as_level_names(cells)} <= {*as_level_names(key)}


def _are_calendar_codes(cells: Array, *, is_named: bool) -> bool:
    """Tell whether numbers are days such as 20241231, or months such as 202412.

    Months count only if `is_named`, which says that the column's header names a date or a key.
    """
    numbers = cells.astype(np.float64)
    return are_calendar_days(numbers) or (is_named and are_months(numbers))


def _calendar_columns(columns: Mapping[int, tuple[str, Cells]]) -> Iterator[_KeyColumn]:
    """Yield the dates that columns called year, month and perhaps day spell together."""
    named = {name.lower(): place for place, (name, _) in columns.items()}
    if named.keys() >= {"year", "month"}:
        places = [named[part] for part in ("year", "month", "day") if part in named]
        parts = (as_level_names(columns[place][1]) for place in places)
        yield _KeyColumn(list(map("-".join, zip(*parts, strict=True))), places, is_date=True)
