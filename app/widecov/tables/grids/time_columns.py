"""Finding the columns that say when each row was taken, and making one date a row from them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from widecov.tables.dates import DATE_NAME, PLAIN_DATE_NAME, are_surely_dates, time_of_day
from widecov.tables.grids.body import Mask, TableBody
from widecov.tables.grids.cells import Kind
from widecov.tables.names import match_names
from widecov.tables.reader_settings import Reading
from widecov.tables.table import TextColumn
from widecov.tables.timeline import Timeline

# For each part of a date: its column's names, its range, and coarser parts of which it needs one.
_DATE_PARTS = {
    "year": ("#?(year|yr|yy|yyyy|jahr)", (0, 2300), ()),
    "month": ("month|mon?|mm|monat", (1, 12), ("year",)),
    "quarter": ("quarter|qtr", (1, 4), ("year",)),
    "week": ("week|wk", (0, 53), ("year",)),
    "day": ("day|dy|dd|tag", (1, 31), ("month",)),
    "day of year": ("doy|jday|day([ _]?of[ _]?year)?", (1, 366), ("year",)),
    "hour": ("hour|hr|hh|stunde", (0, 24), ("day", "day of year", "date")),
    "clock": ("time|hhmm(ss)?", (0, 240000), ("day", "day of year", "date")),
    "minute": ("minute|min|mn|mm", (0, 59), ("hour",)),
    "second": ("second|sec|ss", (0, 60), ("minute",)),
}
_CALENDAR_NAME = re.compile("|".join(name for name, _, _ in _DATE_PARTS.values()), re.IGNORECASE)
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?$")  # as typed dates are written out
_EDGE_COLUMNS = 12  # columns at either side of the table, among which dates are looked for


def dates_of_rows(body: TableBody, labels: Mask, reading: Reading) -> TextColumn | None:
    """Return each row's date and time of day as text, or None if the table has no dates.

    They come from a column of dates, or from separate columns of year, month and day.
    """
    parts, names = find_calendar_columns(body, labels), body.names or [""] * len(labels)
    # Numeric dates count even where `include` or index=false has kept them as variables.
    numbered = [
        j for j in range(len(names))[:_EDGE_COLUMNS] if _holds_numeric_dates(body, j, names[j])
    ]
    columns = sorted(
        {*body.declared_labels, *np.flatnonzero(labels)[:_EDGE_COLUMNS].tolist(), *numbered}
    )
    columns = [column for column in columns if column not in parts.values()][: 2 * _EDGE_COLUMNS]
    reading.spend(len(body.numbers) * len(columns))
    reading.claim(200 * len(body.numbers) * (1 + len(columns)))
    texts = dict(zip(columns, body.texts(columns), strict=True)) if columns else {}
    column = _best_date_column(body, texts, reading)
    is_own = column is not None and _is_main_date_column(body, column)
    if "year" in parts and not is_own:
        column, days = parts["year"], _dates_from_parts(body, parts)
    elif column is not None:
        days = _with_named_months(names, texts.pop(column), names[column], texts)
    else:
        return None
    days = _with_times(days, body, parts, texts.values())
    return TextColumn(column + body.first_column, names[column] or None, days)


def find_calendar_columns(body: TableBody, labels: Mask) -> dict[str, int]:
    """Return the column of each part of a date that has its own: year, month, day, hour and so on.

    A part counts only beside a coarser one. `labels` marks the columns known to be no variables.
    """
    names, found = body.names or (), dict[str, int]()
    columns = sorted({*range(len(names))[:_EDGE_COLUMNS], *range(len(names))[-_EDGE_COLUMNS:]})
    has_date = any(labels[j] and body.kinds[0, j] == Kind.DATE for j in columns)
    has_date |= any(PLAIN_DATE_NAME.fullmatch(names[j]) for j in columns)
    for part, (pattern, (low, high), coarser) in _DATE_PARTS.items():
        if coarser and not {*coarser} & {*found, *["date"] * has_date}:
            continue
        for column in (j for j in columns if j not in found.values()):
            if re.fullmatch(pattern, names[column], re.IGNORECASE):
                values = body.numbers[:, column]
                is_whole = np.all((values >= low) & (values <= high) & (values % 1 == 0))
                if is_whole and _is_plausible_part(part, names[column], values):
                    found[part] = column
                    break
    if "day" not in found:  # short of a whole date, only those before the measurements count
        is_label = labels | np.isin(np.arange(len(labels)), list(found.values()))
        found = {part: column for part, column in found.items() if is_label[:column].all()}
    has_start = "year" in found or found.keys() & {"hour", "clock"}
    return found if has_start and found.keys() != {"year"} else {}


def is_calendar_name(name: str) -> bool:
    """Return whether a column's name is that of a part of a date, such as year or hour."""
    return bool(_CALENDAR_NAME.fullmatch(name))


def _is_plausible_part(part: str, name: str, values: np.ndarray) -> bool:
    """Return whether the values suit a part of a date whose name a measurement may have too.

    A column called "time" may hold a race's results, and one called "hr" home runs.
    """
    if part == "clock":
        sexagesimal = np.all((values % 100 < 60) & (values // 100 % 100 < 60) & (values % 5 == 0))
        return bool(values.max() >= 100 and sexagesimal)
    return name.lower() != "hr" or bool(values.max() >= 12)


def _is_main_date_column(body: TableBody, column: int) -> bool:
    """Return whether the column is plainly called a date, or is the file's declared index."""
    is_plain = body.names and PLAIN_DATE_NAME.fullmatch(body.names[column])
    return bool(is_plain) or column in body.declared_labels


def _is_date_name(name: str) -> bool:
    return bool(DATE_NAME.fullmatch(name)) or name.lower() == "year"


def _holds_numeric_dates(body: TableBody, column: int, name: str) -> bool:
    """Tell whether a column's name or numbers show that it holds dates, such as 20241231."""
    values = body.numbers[:, column]
    if PLAIN_DATE_NAME.fullmatch(name) or (name.lower() == "year" and np.all(values % 1 == 0)):
        return True
    return (column == 0 or _is_date_name(name)) and are_surely_dates(values)


def _with_times(
    days: list[str], body: TableBody, parts: dict[str, int], others: Iterable[list[str]]
) -> list[str]:
    """Append the time of day from other columns, unless the dates have times of their own."""
    times: Sequence[float | None]
    if "hour" in parts:
        times = np.sum(
            [_SECONDS[p] * body.numbers[:, parts[p]] for p in _SECONDS if p in parts], 0
        ).tolist()
    elif "clock" in parts:
        digits = body.numbers[:, parts["clock"]]
        digits = digits * (100 if digits.max() <= 2400 else 1)  # as hhmmss
        times = (3600 * (digits // 10_000) + 60 * (digits // 100 % 100) + digits % 100).tolist()
    elif clocks := [own for own in others if time_of_day(own[0]) is not None]:
        times = list(map(time_of_day, clocks[0]))
    else:
        return days
    bare = [_MIDNIGHT.sub("", day) for day in days]
    return days if any(":" in day for day in bare) else _join_days_and_times(bare, times)


def _with_named_months(
    names: Sequence[str], days: list[str], name: str, others: dict[int, list[str]]
) -> list[str]:
    """Append the month and the day to a column of years, where another column says January."""
    own = {names[column].lower(): cells for column, cells in others.items()}
    if name.lower() != "year" or "month" not in own:
        return days
    finer = [own[part] for part in ("month", "day") if part in own]
    return list(map(" ".join, zip(days, *finer, strict=True)))


def _join_days_and_times(days: Sequence[str], times: Sequence[float | None]) -> list[str]:
    """Append to each date its time, given in seconds since midnight, as hh:mm:ss.sss."""
    return [
        day if t is None else f"{day} {t // 3600 % 25:02.0f}:{t // 60 % 60:02.0f}:{t % 60:06.3f}"
        for day, t in zip(days, times, strict=True)
    ]


def _dates_from_parts(body: TableBody, parts: dict[str, int]) -> list[str]:
    """Return each row's ISO date, from the columns of year, month, day and so on in `parts`."""

    def part(name: str, default: int = 1) -> np.ndarray:
        return body.numbers[:, parts[name]].astype(np.int64) if name in parts else np.array(default)

    years = part("year")
    years = years + (years < 100) * np.where(years < 50, 2000, 1900)
    months = part("month") if "month" in parts else 3 * part("quarter") - 2
    days = part("day") - 1
    if "day" not in parts and {"day of year", "week"} & parts.keys():
        months, days = np.array(1), part("day of year") - 1 + 7 * (part("week") - 1)
    starts = (12 * (years - 1970) + months - 1).view("datetime64[M]").astype("datetime64[D]")
    return list((starts + days).astype(str).tolist())


def _best_date_column(body: TableBody, texts: dict[int, list[str]], reading: Reading) -> int | None:
    """Return the column most likely to date the samples, rather than a maturity or an export."""
    ranks = {}
    for column, own in texts.items():
        name, is_text = body.names[column] if body.names else "", body.kinds[0, column] >= Kind.TEXT
        is_index, is_plain = column in body.declared_labels, bool(PLAIN_DATE_NAME.fullmatch(name))
        is_first = is_index or column == min(texts)
        is_excluded = bool(match_names([name], reading.exclude)[1])
        if not (_is_date_name(name) or ((is_first or is_text) and not is_excluded)):
            continue
        some = own[:: max(1, len(own) // 64)]
        timeline = Timeline.of(some, named=_is_date_name(name))
        is_dated = timeline is not None and timeline.has_years
        if is_dated or (is_plain and is_text):  # if that cannot be read, the caller must be told
            is_sorted = timeline is not None and timeline.falling_share in (0, 1)
            ranks[column] = (len(set(some)) > 1, is_dated, is_index, is_plain, is_sorted, -column)
    return max(ranks, key=ranks.__getitem__, default=None)
