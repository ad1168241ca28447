"""Aligning series that each have their own column of dates, as market terminals export them."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, quote
from widecov.tables.dates import DATE_NAME, are_surely_dates, time_of_day
from widecov.tables.grids.body import TableBody
from widecov.tables.grids.cells import Kind
from widecov.tables.names import are_chosen, merged_order
from widecov.tables.reader_settings import Reading
from widecov.tables.timeline import Timeline
from widecov.vocabulary.warnings import FileWarning, Notice

_TOP_ROWS = 50  # by which a column is judged to hold dates
_WORD = re.compile(r"[^\W\d_]+")
_GENERIC_WORDS = {
    "date",
    "dates",
    "datetime",
    "dt",
    "time",
    "timestamp",
    "unnamed",
    "index",
    "level",
}


@dataclass(frozen=True)
class _DateBlock:
    """A column of dates, and the neighbouring columns of values that it dates."""

    date_columns: list[int]  # the date, and perhaps the time of day
    series: list[int]


def align_on_dates(body: TableBody, reading: Reading) -> tuple[TableBody, list[Notice]]:
    """Return the body with a row for each date that any series has, and any warning about that.

    Every column stays where it was. A table with fewer than two dated blocks is returned unchanged.
    """
    blocks = [] if reading.pivot else _find_blocks(body, numbered=reading.index is not False)
    if len(blocks) < 2:
        return body, []
    columns = [column for block in blocks for column in block.date_columns]
    reading.spend(len(body.numbers) * len(columns))
    reading.claim(160 * len(body.numbers) * len(columns))
    texts = dict(zip(columns, body.texts(columns), strict=True))
    dates = [_dates_of_block(body, block, texts) for block in blocks]
    if all(own == dates[0] for own in dates):
        return _mark_label_columns(body, blocks), []
    if not _are_separate_series(body, blocks) or _has_row_attributes(body, blocks):
        first, second = (body.name(block.date_columns[0]) for block in blocks[:2])
        message = (
            f"The dates in {first} and {second} "
            f"of `{reading.name}` differ, and each row was kept as one sample. If each series has "
            "dates of its own, name them all Date, and send no other column before them."
        )
        return body, [FileWarning.DIFFERING_DATES(message)]
    body = _mark_label_columns(body, blocks)
    wanted = are_chosen(body.names or [""] * body.numbers.shape[1], reading)
    chosen = [
        (block, own) for block, own in zip(blocks, dates, strict=True) if wanted[block.series].any()
    ]
    chosen = chosen or list(zip(blocks, dates, strict=True))
    labels, place = _merge_dates([own for _, own in chosen])
    reading.expand_to_table(cells := len(labels) * body.numbers.shape[1])
    reading.claim(32 * cells)
    rows = np.full((len(labels), body.numbers.shape[1]), -1, np.int32)  # in `body`
    for block, own in chosen:
        rows.T[block.series] = _rows_by_date(body, block, own, place, len(labels), reading)
    message = (
        f"The {len(blocks):,} columns of dates in `{reading.name}` differ, so the series were "
        f"aligned on their {len(labels):,} dates, with a gap where one has none. Set pivot=none to "
        "keep each row as a sample."
    )
    return _gather_rows(body, rows, labels, columns), [FileWarning.ALIGNED_DATES(message)]


def _find_blocks(body: TableBody, *, numbered: bool) -> list[_DateBlock]:
    """Pair each group of adjacent date columns with the columns of values that it dates.

    With `numbered`, dates may be numbers.
    """
    kinds, numbers = body.kinds[:_TOP_ROWS], body.numbers[:_TOP_ROWS]
    dated = (kinds == Kind.DATE).sum(axis=0) > (kinds == Kind.NUMBER).sum(axis=0)
    leading = [*body.declared_labels, *range(len(dated))[:2]]
    if numbered and not dated.any() and any(_holds_numeric_dates(body, j) for j in leading):
        for column in np.flatnonzero(np.fmin.reduce(numbers, axis=0) > 1e4).tolist():
            dated[column] = _holds_numeric_dates(body, column)
    if np.count_nonzero(dated) < 2:
        return []
    measured = np.asarray((body.kinds <= Kind.MISSING).any(axis=0))
    used = np.flatnonzero(~_empty_columns(body)).tolist()
    used.sort(key=lambda column: column not in body.declared_labels)  # an index is stored last
    runs = [list(run) for _, run in itertools.groupby(used, dated.__getitem__)]
    if not dated[used[0]] and dated[used[-1]]:  # the dates follow their series
        pairs = zip(runs[1::2], runs[::2], strict=True)
    else:
        runs = runs[0 if dated[used[0]] else 1 :]
        pairs = zip(runs[::2], runs[1::2], strict=False)
    return [
        _DateBlock(date_columns, series) for date_columns, series in pairs if measured[series].any()
    ]


def _empty_columns(body: TableBody) -> NDArray[np.bool_]:
    """Return which columns are all blank, or all NaN as a data frame's empty column is."""
    blank = (body.kinds == Kind.BLANK) | ((body.kinds == Kind.NUMBER) & np.isnan(body.numbers))
    return np.asarray(blank.all(axis=0))


def _holds_numeric_dates(body: TableBody, column: int) -> bool:
    """Tell whether a column's top rows are dates written as numbers, such as 20241231."""
    values = body.numbers[:_TOP_ROWS, column]
    if not len(values := values[~np.isnan(values)]) or values.min() <= 1e4:
        return False
    return bool(body.names and DATE_NAME.fullmatch(body.names[column])) or are_surely_dates(values)


def _dates_of_block(body: TableBody, block: _DateBlock, texts: dict[int, list[str]]) -> list[str]:
    """Return the block's date in each row, empty where its series has ended.

    Of two dates side by side, the first belongs to no series.
    """
    *earlier, last = block.date_columns
    is_clock = earlier and time_of_day(next(filter(None, texts[last]), "")) is not None
    is_clock = is_clock and texts[earlier[-1]] != texts[last] and _is_not_named_date(body, last)
    columns = block.date_columns[-2:] if is_clock else [last]
    given = np.isin(body.kinds[:, columns[0]], (Kind.BLANK, Kind.MISSING), invert=True)
    joined = map(" ".join, zip(*(texts[column] for column in columns), strict=True))
    return [date if is_given else "" for date, is_given in zip(joined, given, strict=True)]


def _is_not_named_date(body: TableBody, column: int) -> bool:
    """Return whether the name lets a cell such as 17.00.00 be a time of day and no date."""
    return not body.names or "dat" not in body.names[column].lower()


def _has_row_attributes(body: TableBody, blocks: list[_DateBlock]) -> bool:
    """Return whether a column outside the blocks describes the rows, as a patient's id does."""
    inside = [column for block in blocks for column in (*block.date_columns, *block.series)]
    outside = ~_empty_columns(body) & ~(body.kinds == Kind.DATE).any(axis=0)
    outside[inside] = False
    return not np.all(np.diff(body.numbers[:, outside], axis=0) == 1)


def _are_separate_series(body: TableBody, blocks: list[_DateBlock]) -> bool:
    """Return whether the names show the blocks to be separate series.

    The start and the end of a trial, or two visits, are instead facts about one sample.
    """
    if not (names := body.names):
        return True

    def words(column: int) -> frozenset[str]:
        return frozenset(_WORD.findall(names[column].lower())) - _GENERIC_WORDS

    if len({_without_suffix(names[block.date_columns[0]]) for block in blocks}) == 1:
        return True
    of_series = frozenset().union(*(words(block.series[0]) for block in blocks))
    if all(words(block.date_columns[0]) <= of_series for block in blocks):
        return True
    titles = {names[block.date_columns[0]] for block in blocks}  # each series' name, over its dates
    fields = {_without_suffix(names[block.series[0]]) for block in blocks}
    return len(titles) == len(blocks) and len(fields) == 1


def _without_suffix(name: str) -> str:
    """Strip what pandas and R add to a name that repeats, or make up for an empty one."""
    return re.sub(r"^Unnamed: .*|\.+\d+$", "", name)


def _merge_dates(dates: list[list[str]]) -> tuple[list[str], dict[str, int]]:
    """Return every distinct date, running the way that the file does, and each spelling's index."""
    lists = [list(dict.fromkeys(filter(None, own))) for own in dates]
    distinct = list(dict.fromkeys(itertools.chain.from_iterable(lists)))
    timeline = Timeline.of(distinct, named=True)
    if timeline is None or np.isnan(timeline.moments).any():
        labels = merged_order(lists)
        return labels, {label: index for index, label in enumerate(labels)}
    falls = timeline.only(np.arange(len(lists[0]))).falling_share > 0.5
    moments = -timeline.moments if falls else timeline.moments
    _, firsts, codes = np.unique(moments, return_index=True, return_inverse=True)
    labels = [distinct[first] for first in firsts]
    spelling = {text: labels[code] for text, code in zip(distinct, codes, strict=True)}
    if not timeline.is_certain:
        labels = merged_order(
            [list(dict.fromkeys(map(spelling.__getitem__, own))) for own in lists]
        )
    place = {label: index for index, label in enumerate(labels)}
    return labels, {text: place[label] for text, label in spelling.items()}


def _rows_by_date(
    body: TableBody,
    block: _DateBlock,
    dates: list[str],
    place: dict[str, int],
    count: int,
    reading: Reading,
) -> NDArray[np.int32]:
    """Return the block's row for each of `count` merged dates, or -1 where it has none."""
    rows, where = np.full(count, -1, np.int32), body.name(block.date_columns[-1])
    has_value = np.asarray(~np.isnan(body.numbers[:, block.series]).all(axis=1))
    for row, date in enumerate(dates):
        if date and rows[place[date]] < 0:
            rows[place[date]] = row
        elif date or has_value[row]:
            fault = f"repeats {quote(date)}" if date else "has a value but no date"
            raise UnusableError(
                "ambiguous_table",
                f"Each series of `{reading.name}` has dates of its own, but row "
                f"{body.row_numbers[row]} {fault} in {where}. Correct it, or set pivot=none if "
                "each row is a sample.",
            )
    return rows


def _gather_rows(
    body: TableBody, rows: NDArray[np.int32], labels: list[str], date_columns: list[int]
) -> TableBody:
    """Return the body whose cell (i, j) is the old cell (rows[i, j], j), or blank for -1."""
    absent, columns = rows < 0, np.arange(rows.shape[1])
    kinds = np.where(absent, np.uint8(Kind.BLANK), body.kinds[rows, columns])
    is_label = np.asarray((body.kinds >= Kind.TEXT).all(axis=0))
    kinds[:, is_label] = body.kinds[0, is_label]

    def text(column: int) -> list[str]:
        if column in date_columns:
            return labels
        own = [""] if absent[:, column].all() else [*body.labels(column), ""]
        return [own[row] for row in rows[:, column].tolist()]

    return replace(
        body,
        numbers=np.where(absent, np.nan, body.numbers[rows, columns]),
        kinds=kinds,
        row_numbers=np.arange(1, len(rows) + 1),
        texts=lambda wanted: list(map(text, wanted)),
        cell=lambda row, column: body.cell(int(rows[row, column]), column),
        file_rows=np.where(absent, 0, body.row_numbers[rows]).astype(np.int32),
    )


def _mark_label_columns(body: TableBody, blocks: list[_DateBlock]) -> TableBody:
    """Mark the date and spacer columns as labels, and name each series.

    A series' name may stand over its column of dates.
    """
    names = list(body.names or [""] * body.numbers.shape[1])
    date_columns = {column for block in blocks for column in block.date_columns}
    over_dates = [names[block.date_columns[0]] for block in blocks]
    firsts = {_without_suffix(names[block.series[0]]) for block in blocks}
    if len(firsts) == 1 and len({*map(_without_suffix, over_dates)}) == len(blocks):
        for block, title in zip(blocks, over_dates, strict=True):
            for column in block.series:
                names[column] = f"{title} {_without_suffix(names[column])}".strip()
    kinds = body.kinds.copy()
    for column in np.flatnonzero(_empty_columns(body)).tolist():
        if column - 1 not in date_columns:  # which is a series with no value
            is_named = _without_suffix(names[column]) or not body.names
            kinds[:, column] = Kind.TEXT if is_named else Kind.BLANK
            names[column] = names[column] if is_named else ""
    kinds[:, list(date_columns)] = Kind.DATE
    return replace(body, names=names if body.names else None, kinds=kinds)
