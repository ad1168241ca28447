"""Sorting the samples by their dates, for the options that need the oldest first."""

from collections.abc import Sequence

import numpy as np

from widecov.core.linalg import Indices
from widecov.errors import quote
from widecov.tables.dates import DATE_NAME, PLAIN_DATE_NAME
from widecov.tables.timeline import Timeline, are_all_dates, sorted_by_date_warnings
from widecov.vocabulary.warnings import FitWarning, Notice

_AS_THEY_ARE = slice(None)
_DISTINCT_SHARE = 0.75  # of the dates, below which the rows may be of several series
_REPEATS = (
    "dates such as {} repeat, as they do when several series share a column. If they do, give each "
    "a column of its own, or set `pivot`"
)


class SampleDates:
    """The dates of the samples, in the order in which they were sent."""

    def __init__(self, dates: Sequence[str] | None, column: str | None = None) -> None:
        self._dates, self._column = dates or (), column or ""
        self._timeline = Timeline.of(dates, named=bool(DATE_NAME.fullmatch(self._column)))

    @property
    def oldest(self) -> int:
        """The index of the oldest sample, or 0 if the samples cannot be sorted by date."""
        timeline = self._timeline
        return int(timeline.order()[0]) if timeline and not _obstacle(timeline) else 0

    def order_of(self, rows: Indices) -> tuple[Indices | slice, list[Notice]]:
        """Return the order that puts some samples oldest first, with any warnings.

        `rows` holds their places among the samples that were sent.
        """
        if self._timeline is None:
            if not (PLAIN_DATE_NAME.fullmatch(self._column) or are_all_dates(self._dates)):
                return _AS_THEY_ARE, []
            example = quote(self._dates[rows[0]])
            return _unsorted(f"{example} cannot be read as a date. Write dates as 2024-12-31")
        timeline, dates = self._timeline.only(rows), self._dates
        falling = timeline.falling_share
        if obstacle := _obstacle(timeline):
            # Times with no date may wrap around, as at midnight.
            if not timeline.is_ambiguous and falling <= (0 if timeline.has_years else 0.25):
                return _AS_THEY_ARE, []
            example = quote(dates[rows[np.isnan(timeline.moments).argmax()]])
            return _unsorted(obstacle.format(example), f", though {_apparent_order(timeline)}")
        if not falling:
            repeats = _REPEATS.format(quote(dates[rows[0]]))
            return _unsorted(repeats) if _dates_repeat(timeline) else (_AS_THEY_ARE, [])
        order = timeline.order()
        first, last = (dates[rows[order[end]]] for end in (0, -1))
        return order, list(sorted_by_date_warnings(falling == 1, first, last, self._column))


def _unsorted(cause: str, caveat: str = "") -> tuple[slice, list[Notice]]:
    """Return the order that leaves the samples as they came, with a warning that gives `cause`."""
    message = (
        f"The samples were taken in the order that they came, as oldest first{caveat}. They were "
        f"not sorted, because {cause}."
    )
    return _AS_THEY_ARE, [FitWarning.UNORDERED_DATES(message)]


def _dates_repeat(timeline: Timeline) -> bool:
    """Tell whether so many dates repeat that the rows may belong to several series."""
    return len(np.unique(timeline.moments)) < _DISTINCT_SHARE * len(timeline.moments)


def _apparent_order(timeline: Timeline) -> str:
    """Return a warning's clause on whether the dates seem newest first or out of order."""
    shares = [Timeline([moments]).falling_share for moments in timeline.readings]
    state = "run newest first" if max(shares) > 0.75 else "be out of order"
    return f"their dates {'may' if timeline.is_ambiguous else 'seem to'} {state}"


def _obstacle(timeline: Timeline) -> str | None:
    """Return why the samples cannot be sorted, if so, with {} where an example goes."""
    moments = timeline.moments
    if np.isnan(moments).any():
        return "the label {} is no date. Correct it, or sort them"
    if timeline.is_ambiguous:
        return (
            "day and month can be read in two ways in dates such as {}, and that changes the "
            "order. Write dates as 2024-12-31"
        )
    if not timeline.has_years:
        return "labels such as {} give no year. Write dates as 2024-12-31, or sort them"
    return _REPEATS if 0 < timeline.falling_share < 1 and _dates_repeat(timeline) else None
