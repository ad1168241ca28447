"""Pairing the labels of two arrays, such as the samples' names in `data` and in `covariates`.

One rule serves every array and both axes. Two labels are a pair if they are the same, if their
spellings differ only trivially, or if they are dates in the same period; and if neither could be
paired with another in that way.
"""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from widecov.errors import quote
from widecov.runtime.guard import checkpoint
from widecov.tables.grids.cells import canonical_name
from widecov.tables.timeline import Moments, Timeline
from widecov.vocabulary.warnings import FileWarning, Notice

Places = NDArray[np.intp]
UNPAIRED = -1

_R_PREFIX = re.compile(r"^X(?![^\W\d_])(?=.)")  # before a name that starts with no letter
_NUMBER = re.compile(r"[+-]?(\d{1,15}\.?\d*|\.\d+)(e[+-]?\d\d?)?", re.ASCII)
# Signs tell CD4+ from CD4-, and -5 from 5. Any other punctuation only separates.
_PUNCTUATION = re.compile(r"(?:[^\w+<>-]|_|(?<=\w)-(?=.)|-(?=[\W_]))+")
_LEADING_ZEROS = re.compile(r"(?<!\d)(?<!\d )0+(?=\d)")  # but 1.05 is not 1.5
_SPACE_BY_A_LETTER = re.compile(r"(?<!\d) | (?!\d)")
_YEAR_OR_MONTH = re.compile(r"X?((?:1[6-9]|2[0-2])\d\d)(?:(\d\d)|\.(0\d|1[0-2]?))?", re.ASCII)
_SPREADSHEET_DAY, _SPREADSHEET_DAY_OF_1970 = re.compile(r"[1-7]\d{4}(\.\d+)?", re.ASCII), 25569
_UTC_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)? ?[+-]\d\d:?\d\d$")


def find_labels(wanted: Sequence[str], among: Sequence[str]) -> Places:
    """Return the place in `among` of each `wanted` label, or UNPAIRED where it has no pair."""
    if list(wanted) == list(among):
        return np.arange(len(wanted))
    places = np.full(len(wanted), UNPAIRED)
    for key in (str, canonical_name, plain_spelling):
        _pair_the_rest(places, wanted, among, key)
        if np.count_nonzero(places != UNPAIRED) == min(len(wanted), len(among)):
            return places
    return max([places, *_pairings_by_date(wanted, among)], key=lambda p: np.sum(p != UNPAIRED))


def share_a_label(first: Sequence[str], second: Sequence[str]) -> bool:
    """Tell whether some label of each list is the very same text, or the very same moment."""
    if not set(first).isdisjoint(second):
        return True
    pairs = itertools.product(*(_readings(Timeline.of(labels)) for labels in (first, second)))
    return any(np.isin(ours, theirs).any() for ours, theirs in pairs)


def only_count(labels: Sequence[str], start: int = 0) -> bool:
    """Tell whether the labels are just the numbers from `start` on, and so name nothing."""
    return all(label == str(number) for number, label in enumerate(labels, start))


def are_row_numbers(labels: Sequence[str]) -> bool:
    """Tell whether the labels only count the rows, from 0 as pandas does or from 1 as R does."""
    return only_count(labels) or only_count(labels, 1)


def paired_by_position_warning(
    own: Sequence[str], others: Sequence[str], whose: str, of_what: str
) -> Notice:
    """Return the warning that two lists of labels do not agree, and were paired in order.

    `whose` and `of_what` say what `own` and `others` label. The example is a pair that differs.
    """
    unlike = np.flatnonzero(find_labels(others, own) != np.arange(len(others)))
    example = int(unlike[0]) if len(unlike) else 0
    return FileWarning.MATCHED_BY_POSITION(
        f"The labels of {whose} do not match those of {of_what}, so they were paired by position: "
        f"{quote(own[example])} with {quote(others[example])}, and so on. Unless both are in the "
        "same order, the answer is wrong. Give them the same labels."
    )


def plain_spelling(label: str) -> Hashable:
    """Return a label without what programs change in one: case, punctuation and leading zeros.

    So S.01, S-01, s_1 and "S 1" are one, and R's X900.50 is the number 900.5.
    """
    text = _R_PREFIX.sub("", unicodedata.normalize("NFKC", label)).casefold().replace("−", "-")
    if _NUMBER.fullmatch(text):
        return float(text)
    words = _LEADING_ZEROS.sub("", _PUNCTUATION.sub(" ", text))
    return _SPACE_BY_A_LETTER.sub("", words.strip()) or label


def _pair_the_rest(
    places: Places, wanted: Sequence[str], among: Sequence[str], key: Callable[[str], Hashable]
) -> None:
    """Fill in `places` for the labels that are still unpaired, and that have the same `key`."""
    checkpoint()
    lacking = np.flatnonzero(places == UNPAIRED)
    free = np.delete(np.arange(len(among)), places[places != UNPAIRED])
    found = _one_to_one(
        [key(wanted[i]) for i in lacking.tolist()], [key(among[j]) for j in free.tolist()]
    )
    places[lacking] = np.append(free, UNPAIRED)[found]


def _one_to_one(wanted: Sequence[Hashable], among: Sequence[Hashable]) -> Places:
    """Return the place in `among` of each `wanted` key that stands exactly once in both."""
    ours, theirs = Counter(wanted), Counter(among)
    places = {key: j for j, key in enumerate(among) if ours[key] == 1 == theirs[key]}
    return np.array([places.get(key, UNPAIRED) for key in wanted], np.intp)


def _pairings_by_date(wanted: Sequence[str], among: Sequence[str]) -> Iterator[Places]:
    """Yield the pairings of dates by their moment, and then by their day, week, month and so on."""
    for ours, theirs in itertools.product(*(_readings(Timeline.of(x)) for x in (wanted, among))):
        yield _one_to_one(ours.tolist(), theirs.tolist())
    local, other = _local_readings(wanted), _local_readings(among)
    # Five digits are as likely a code as a spreadsheet's day, so the other side must be dates.
    local, other = (
        (local, other or _spreadsheet_days(among)) if local else (_spreadsheet_days(wanted), other)
    )
    others = list(map(_periods, other))
    for period, own, their in itertools.product(range(6), map(_periods, local), others):
        checkpoint()
        yield _one_to_one(own[period].tolist(), their[period].tolist())


def _readings(timeline: Timeline | None) -> list[Moments]:
    """Return each way to read some labels as moments; none unless they are dates with years."""
    return timeline.readings if timeline and timeline.has_years else []


def _local_readings(labels: Sequence[str]) -> list[Moments]:
    """Return each way to read the labels as seconds since 1970, on the clock of their own zone.

    A year, or a month such as 202412 or 2024.12, stands for its start. Every label must be a date.
    """
    periods = list(filter(None, map(_YEAR_OR_MONTH.fullmatch, labels)))
    if len(periods) == len(labels):
        # 2020.1 is October as a number, but only among the other months of its year.
        if any(own[3] for own in periods) and len({own[1] for own in periods}) == len(labels):
            return []
        labels = [f"{own[1]}-{own[2] or own[3] or '01':0<2}-01" for own in periods]
    found = _readings(Timeline.of([_UTC_OFFSET.sub("", label) for label in labels]))
    return [moments for moments in found if np.all(np.abs(moments) < 1e11)]


def _spreadsheet_days(labels: Sequence[str]) -> list[Moments]:
    """Read labels such as 45657, a spreadsheet's count of days, as seconds since 1970."""
    if not all(map(_SPREADSHEET_DAY.fullmatch, labels)):
        return []
    return [86400 * (np.array(labels, np.float64) - _SPREADSHEET_DAY_OF_1970)]


def _periods(moments: Moments) -> NDArray[np.int64]:
    """Return six rows, which number each moment's second, day, week, month, quarter and year."""
    days = (moments // 86400).astype(np.int64)
    months = days.view("datetime64[D]").astype("datetime64[M]").view(np.int64)
    weeks = (days + 3) // 7  # from Monday
    return np.stack([moments.astype(np.int64), days, weeks, months, months // 3, months // 12])
