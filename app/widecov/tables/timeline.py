"""Reading a column of labels as moments in time, and judging their order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from widecov.errors import quote
from widecov.runtime.guard import checkpoint
from widecov.tables import dates
from widecov.tables.dates import FIELD_ORDERS, NO_YEAR, YEAR_FIRST, PossibleDays, parse_date
from widecov.vocabulary.warnings import FitWarning, Notice

# Seconds since 1970, or else numbers that rise with time. NaN is for a label that is no date.
Moments = NDArray[np.float64]

_SAMPLED_LABELS = 16  # about how many labels are tried before all are parsed
_YEAR = re.compile(r"(?i)(?:x|f?y|yr|year|f)?[ _]?((?:18|19|20)\d\d)(?:\.0)?(?: ?[\[(*a-z].{0,9})?")
_FLAGGED_YEAR = re.compile(r"((?:19|20)\d\d)(?:\*+| [a-z]| ?\(\w\))")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?", re.ASCII)


@dataclass(frozen=True)
class Timeline:
    """The moments in time that a column of labels stands for, one for each row."""

    readings: list[Moments]  # more than one where the labels can be read in several ways
    has_years: bool = True  # without years, a later label may well read as an earlier one

    @classmethod
    def of(cls, labels: Sequence[str] | None, *, named: bool = False) -> "Timeline | None":
        """Parse the labels, or return None unless most are dates.

        `named` says that their column is called a date, so that more numbers pass as dates.
        """
        if not labels:
            return None
        some = labels[:: max(1, len(labels) // _SAMPLED_LABELS)]
        if len(some) < len(labels) and not _parse_labels(some, named):
            return None
        if (found := _parse_labels(labels, named)) is None:
            return None
        return cls(list(map(_undo_clock_changes, found.readings)), found.has_years)

    def only(self, kept: NDArray[np.intp]) -> "Timeline":
        """Return the timeline of the rows numbered in `kept`."""
        return Timeline([moments[kept] for moments in self.readings], self.has_years)

    @property
    def moments(self) -> Moments:
        """The moment of each row, under the first of the possible readings."""
        return self.readings[0]

    @property
    def is_ambiguous(self) -> bool:
        """Whether the possible readings put the rows in different orders."""
        orders = (np.argsort(moments, kind="stable") for moments in self.readings)
        return len(self.readings) > 1 and any(not np.array_equal(*two) for two in pairwise(orders))

    @property
    def is_certain(self) -> bool:
        """Whether every label is a date with a year, and the rows have only one possible order."""
        return self.has_years and not np.isnan(self.moments).any() and not self.is_ambiguous

    @property
    def falling_share(self) -> float:
        """The share of the steps from one date to a different one that go back in time."""
        return _falling_share(self.moments)

    def order(self) -> NDArray[np.intp]:
        """Return the indices of the rows, oldest first.

        Rows of the same moment are taken to run the way that the others do.
        """
        rows = np.arange(len(self.moments))[:: -1 if self.falling_share > 0.9 else 1]
        return rows[np.argsort(self.moments[rows], kind="stable")]


def are_all_dates(labels: Sequence[str] | None) -> bool:
    """Return whether the labels are dates, judging by an evenly spaced few.

    Years and the like are not enough, since they also name series.
    """
    some = labels[:: max(1, len(labels) // _SAMPLED_LABELS)] if labels else ()
    numbers = np.array([_as_number(label) for label in some])
    return len(some) > 1 and (all(map(dates.is_date, some)) or dates.are_surely_dates(numbers))


def are_all_years(labels: Sequence[str] | None) -> bool:
    """Return whether the labels are years in order, such as 2012, X2012 or 2012 [YR2012]."""
    if not labels or not 3 <= len(labels) <= 400 or not _YEAR.fullmatch(labels[-1]):
        return False
    years = [int(found[1]) for label in labels if (found := _YEAR.fullmatch(label))]
    steps = np.diff(years) * (1 if years[0] < years[-1] else -1)
    # One or two columns of codes or totals may stand beside them.
    return len(years) >= max(3, len(labels) - 2) and bool(np.all((steps > 0) & (steps <= 10)))


def sorted_by_date_warnings(newest_first: bool, first: str, last: str, column: str) -> list[Notice]:
    """Return the warnings that the samples were sorted by the dates in `column`."""
    by = f" by {quote(column)}" if column and not column.startswith("__") else ""
    message = (
        f"The samples were dated {'newest first' if newest_first else 'out of order'}, so they "
        f"were put into time order{by}, from {quote(first)} to {quote(last)}."
    )
    return [FitWarning.UNORDERED_DATES(message), *[FitWarning.NEWEST_FIRST(message)] * newest_first]


def _falling_share(moments: Moments) -> float:
    """Return the share of the steps between unequal consecutive moments that go back in time."""
    steps = np.diff(moments[~np.isnan(moments)])
    return int(np.count_nonzero(steps < 0)) / max(int(np.count_nonzero(steps)), 1)


def _undo_clock_changes(moments: Moments) -> Moments:
    """Remove the hour that local time repeats each autumn, if the rows are otherwise in order."""
    direction = -1 if _falling_share(moments) > 0.5 else 1
    steps = direction * np.diff(moments)
    if not 0 < len(back := np.flatnonzero(steps < 0)) <= 1 + np.ptp(moments) / 3e7:
        return moments
    usual = np.median(steps)
    around = steps[np.clip([back - 1, back + 1], 0, len(steps) - 1)]
    at_night = moments[back] % 86400 <= 4 * 3600
    if np.all(at_night & (steps[back] == usual - 3600) & (around == usual)):
        return np.asarray(moments + direction * 3600 * np.append(0, np.cumsum(steps < 0)))
    return moments


def _parse_labels(labels: Sequence[str], named: bool) -> Timeline | None:
    """Parse labels as ISO dates, else as numbers, else as any text; None unless most are dates.

    `named` says that their column is called a date, so that more numbers pass as dates.
    """
    return _from_iso(labels) or _from_numbers(labels, named) or _from_text(labels)


def _from_iso(labels: Sequence[str]) -> Timeline | None:
    """Parse ISO labels quickly, if they differ only in their digits and give no offset."""
    first = labels[0]
    if not _PLAIN_ISO.fullmatch(first):
        return None
    texts = np.array(labels, f"U{len(first) + 1}")
    letters = texts.view(np.uint32).reshape(len(labels), -1)
    if np.all((letters == letters[0]) | ((letters - ord("0") < 10) & (letters[0] - ord("0") < 10))):
        try:
            return Timeline([texts.astype("datetime64[us]").astype(np.float64) / 1e6])
        except ValueError:  # such as the 30th of February
            return None
    return None


def _from_numbers(labels: Sequence[str], named: bool) -> Timeline | None:
    """Parse labels that are numbers: years, YYYYMMDD, Unix times or a count of days."""
    moments = np.fromiter(map(_as_number, labels), np.float64, len(labels))
    known = moments[~np.isnan(moments)]
    if 2 * len(known) <= len(labels):
        return None
    years = known.min() > 1600 and known.max() < 2300
    with_clock = any(dates.are_calendar_days(known // 10**digits) for digits in (2, 4, 6))
    if dates.are_calendar_days(known):
        return _from_text([f"{number:.0f}" for number in moments])
    if (unit := dates.unix_ticks_per_second(known)) and not with_clock:
        return Timeline([moments / unit])
    if years or with_clock or dates.are_dates(known):
        return Timeline([moments])
    if named and np.all((known > 1e6) & (known < 3.2e7) & (known % 1e4 > 1600)):  # 31122024
        return _from_text([f"{n // 1e6:.0f}/{n // 1e4 % 100:.0f}/{n % 1e4:.0f}" for n in moments])
    return Timeline([moments]) if named and known.min() > 1e4 else None  # a count of days, say


def _as_number(label: str) -> float:
    """Return the number that a label spells, or NaN if it spells none."""
    label = label.removeprefix("/Date(").removesuffix(")/")  # as .NET writes them in JSON
    if not label[-1:].isdigit() and (year := _FLAGGED_YEAR.fullmatch(label)):
        return float(year[1])
    try:
        return float(label) if label[-1:].isdigit() and "_" not in label else np.nan
    except ValueError:
        return np.nan


def _from_text(labels: Sequence[str]) -> Timeline | None:
    """Parse dates of any spelling, or return None unless most of the labels are dates.

    Of day first, month first and year first, it keeps the readings under which the most are dates.
    """
    places: dict[PossibleDays, int] = {}
    codes, seconds = np.empty(len(labels), np.intp), np.empty(len(labels))
    for row, label in enumerate(labels):
        if not row % 4096:
            checkpoint()
        days, seconds[row] = parse_date(label)
        codes[row] = places.setdefault(days, len(places))
    parts = np.array([[day or (np.nan,) * 3 for day in days] for days in places], np.float64)
    readings = {
        order: _days_since_1970(*parts[:, order].T)[codes] * 86400 + seconds
        for order in FIELD_ORDERS
    }
    counts = {order: np.count_nonzero(~np.isnan(moments)) for order, moments in readings.items()}
    if 2 * max(counts.values()) <= len(labels):
        return None
    best = {
        order: readings[order] for order in FIELD_ORDERS if counts[order] == max(counts.values())
    }
    if len(best) > 1 and YEAR_FIRST in best and not _may_start_with_year(best[YEAR_FIRST], best):
        del best[YEAR_FIRST]
    return Timeline(list(best.values()), not (parts[:, next(iter(best)), 0] == NO_YEAR).any())


def _may_start_with_year(year_first: Moments, readings: dict[int, Moments]) -> bool:
    """Return whether reading the year first is as plausible as the other field orders.

    Most dates like 24/12/31 could start with the year, but few do. That reading must span less
    time, and be sorted if any other is.
    """
    others = [moments for order, moments in readings.items() if order != YEAR_FIRST]

    def span(moments: Moments) -> float:
        return float(np.nanmax(moments) - np.nanmin(moments))

    def is_sorted(moments: Moments) -> bool:
        return _falling_share(moments) in (0, 1)

    is_closer = span(year_first) < min(map(span, others))
    return is_closer and (is_sorted(year_first) or not any(map(is_sorted, others)))


def _days_since_1970(years: Moments, months: Moments, days: Moments) -> Moments:
    """Convert dates to days since 1970, guessing the century of two-digit years. NaN stays NaN."""
    short = (years >= 0) & (years < 100)
    if short.any():  # the century turns at the longest run of years that none of them has
        seen = np.unique(years[short])
        first = seen[(np.diff(seen, append=seen[0] + 100).argmax() + 1) % len(seen)]
        years = np.where(short, (years - first) % 100 + first + 1900 + 100 * (first < 50), years)
    known = ~np.isnan(years)
    starts = (12 * (years[known] - 1970) + months[known] - 1).astype(np.int64).view("datetime64[M]")
    numbers = np.full(len(years), np.nan)
    numbers[known] = starts.astype("datetime64[D]").astype(np.int64) + days[known] - 1
    return numbers
