"""The columns that say when each row was taken, and one date for each row from them."""

import re
from collections.abc import Sequence

import numpy as np

from widecov.tables.date_parts import time_of_day
from widecov.tables.dates import DATE_NAME
from widecov.tables.grids.cells import Kind
from widecov.tables.grids.index_columns import Body, Mask
from widecov.tables.timeline import Timeline

# Each with its names, its range, and the parts of which one must be there too.
_PARTS = {
    "year": ("#?(year|yr|yy|yyyy|jahr)", (0, 2300), ()),
    "month": ("month|mon?|mm|monat", (1, 12), ("year",)),
    "quarter": ("quarter|qtr", (1, 4), ("year",)),
    "week": ("week|wk", (0, 53), ("year",)),
    "day": ("day|dy|dd|tag", (1, 31), ("month",)),
    "day of year": ("doy|jday|day([ _]?of[ _]?year)?", (1, 366), ("year",)),
    "hour": ("hour|hr|hh|stunde", (0, 24), ("day", "day of year", "date")),
    "minute": ("minute|min|mn|mm", (0, 59), ("hour",)),
    "second": ("second|sec|ss", (0, 60), ("minute",)),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_MARGIN = 12  # columns at either side of the table, among which they are looked for


def calendar_parts(body: Body, labels: Mask) -> dict[str, int]:
    """The columns of Year, Month, Day, Hour and their like, each beside a coarser one."""
    names, found = body.names or (), dict[str, int]()
    columns = sorted({*range(len(names))[:_MARGIN], *range(len(names))[-_MARGIN:]})
    has_date = any(labels[j] and body.kinds[0, j] == Kind.DATE for j in columns)
    has_date |= any(labels[j] and DATE_NAME.fullmatch(names[j]) for j in columns)
    for part, (pattern, (low, high), coarser) in _PARTS.items():
        if coarser and not {*coarser} & {*found, *["date"] * has_date}:
            continue
        for column in (j for j in columns if j not in found.values()):
            if re.fullmatch(pattern, names[column], re.IGNORECASE):
                values = body.numbers[:, column]
                if np.all((values >= low) & (values <= high) & (values % 1 == 0)):
                    found[part] = column
                    break
    return {} if found.keys() == {"year"} else found


def dates_of_rows(body: Body, labels: Mask, parts: dict[str, int]) -> list[str] | None:
    """From the calendar's parts, or else from a column of dates; with the time of day."""
    columns = [j for j in np.flatnonzero(labels)[:_MARGIN].tolist() if j not in parts.values()]
    texts = dict(zip(columns, body.texts(columns), strict=True)) if columns else {}
    days = _from_calendar(body, parts) if "year" in parts else _from_a_column(body, texts)
    if days is None:
        return None
    if "hour" in parts:
        seconds = sum(_SECONDS[p] * body.numbers[:, parts[p]] for p in _SECONDS if p in parts)
        return _joined(days, np.asarray(seconds).tolist())
    for own in texts.values():
        if own is not days and ":" not in days[0] and time_of_day(own[0]) is not None:
            return _joined(days, list(map(time_of_day, own)))
    return days


def _joined(days: Sequence[str], times: Sequence[float | None]) -> list[str]:
    return [
        day if t is None else f"{day} {t // 3600 % 25:02.0f}:{t // 60 % 60:02.0f}:{t % 60:06.3f}"
        for day, t in zip(days, times, strict=True)
    ]


def _from_calendar(body: Body, parts: dict[str, int]) -> list[str]:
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


def _from_a_column(body: Body, texts: dict[int, list[str]]) -> list[str] | None:
    """The first that holds dates. Beyond the leading one, numbers count only under such a name."""
    for place, (column, own) in enumerate(texts.items()):
        named = bool(body.names and DATE_NAME.fullmatch(body.names[column]))
        named |= bool(body.names and body.names[column].lower() == "year")
        if named or not place or body.kinds[0, column] != Kind.NUMBER:
            timeline = Timeline.of(own[:: max(1, len(own) // 64)], named=named)
            if timeline and timeline.has_years:
                return own
    return None
