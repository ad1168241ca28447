"""Recognising dates, in text and as numbers, and parsing one label into a day and a time.

`timeline.py` settles how a whole column is to be read, and puts it in order.
"""

import functools
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Without accents, in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sept?(?:ember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{4}}[-/: ]?[mqw]\d|\d{{4}}[-/]\d\d?$|\d\d?/\d{{4}}$"
    rf"|\d\d?[:h]\d\d|\d{{1,4}}[-. ]*{MONTH}|{MONTH}(?:[-., ]+\d|\d{{4}})"  # but not SEPT2
    r"|\d{2,4} ?[年년] ?\d\d? ?[月월]|\d{1,4}\. \d\d?\. \d|\d{8}[ t_]\d\d:?\d\d"
    r"|\d\d?[-./ ]+[^\W\d]{3,9}[-./ ]+(?:19|20)\d\d\b",
    re.IGNORECASE,
)

ISO_DATE = re.compile(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}")  # the commonest spelling, and quick to match
# The name of a column that holds whole dates, and not a part of one such as the day.
DATE_NAME = re.compile(
    r"(?i)dt|ts|time|epoch.*|data|fecha|.*(日付|日期|날짜)"
    r"|(.*[ _.-]|trade|data|cal|obs)?(dates?|datum|date.?time|time.?stamp)([ _.(\[].*|\d+)?"
)
PLAIN_DATE_NAME = re.compile(r"(?i)dates?|datum|date.?time|time.?stamp|fecha|日付|日期|날짜")
_UNIX_TIME_RANGE = (3e8, 4.2e9)  # seconds, from 1979 to 2103

# The orders in which to read numbers such as 01/02/03. An unambiguous date is the same in all.
FIELD_ORDERS = DAY_FIRST, MONTH_FIRST, YEAR_FIRST = range(3)
NO_YEAR = -1
# What a label means in each of FIELD_ORDERS; None where it is no date in that order.
PossibleDays = tuple["Day | None", ...]

_UNREADABLE: PossibleDays = (None,) * len(FIELD_ORDERS)
_TIME_OF_DAY = re.compile(
    r"""(?<!\d)(?:
        (\d\d?) (?:[:h时時] | (?<=^\d\d)\.(?=\d\d\.\d\d$) | (?<=\s\d\d)\.(?=\d\d(?:\.\d\d)?$))
        (\d\d) (?:[:.分](\d\d(?:[.,]\d+)?)秒? | 分)?       # 17:30:05, 17h30, 17.30.05
      | (?:(?<=\d{8}[t_\s]) | (?<=[-/]\d\d[-/]\d\d[t\s]) | (?<=/\d{4}\s))
        (\d\d) (\d\d) (\d\d)?                             # 20241231T173005
      | (\d\d?) (?=\s?[ap]\.?m\b)                         # 5 PM
    ) \s?(?:([ap])\.?\s?m\b\.?)? \s?(?:z\b|utc|gmt)? \s?(?:([+-]\d\d):?(\d\d)?\b)?""",
    re.VERBOSE,
)
_AFTERNOON = ("下午", "午後", "오후")
_HALF_DAY = re.compile(rf"(上午|午前|오전|{'|'.join(_AFTERNOON)}) ?([\d:]+)")
_DATE_RANGE = re.compile(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")  # as pandas writes a week
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_IGNORED_WORD = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)([a-z]*day|s|r|rs)?|st|nd|rd|th|er|of|at|de|t|x|fy|cy|[年月日년월일]"
    r"|[a-z]{1,2}[sde]t|utc|gmt|[a-z]+(tag|di)|mittwoch|dimanche"
)
_PERIOD_MONTHS = {"m": 1, "q": 3, "h": 6}
_ALL_MONTHS = frozenset(range(1, 13))
_LONGEST_MONTHS = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)


def is_date(text: str) -> bool:
    """Return whether the text starts like a date or a time of day, without parsing it."""
    return bool(_DATE.match(text[:40].replace("\u00a0", " ")))


def are_dates(series: NDArray[np.float64]) -> bool:
    """Return whether the numbers could be years, YYYYMM, YYYYMMDD, or whole minutes since 1970."""
    if not np.all(series % 1 == 0):
        return False
    if 1600 < series.min() <= series.max() < 2300:
        return len(series) > 1 and bool(np.median(np.abs(np.diff(series))) <= 10)
    return are_months(series // 100 if series.min() > 1e7 else series) or are_surely_dates(series)


def are_surely_dates(series: NDArray[np.float64]) -> bool:
    """Return whether the numbers are dates that no measurements would resemble by chance.

    These are YYYYMMDD, or Unix times that all fall on whole minutes, in any order.
    """
    if len(series) < 3 or series.min() == series.max():
        return False
    if unit := unix_ticks_per_second(series):
        return bool(np.all(series % (60 * unit) == 0) and len(series) > 3)
    return are_calendar_days(series)


def are_calendar_days(series: NDArray[np.float64]) -> bool:
    """Return whether every number is a day written as YYYYMMDD."""
    days = series % 100
    return bool(are_months(series // 100) and np.all((days >= 1) & (days <= 31) & (days % 1 == 0)))


def are_months(series: NDArray[np.float64]) -> bool:
    """Return whether every number is a month written as YYYYMM."""
    return bool(np.all((series > 160000) & (series < 230000) & np.isin(series % 100, range(1, 13))))


def unix_ticks_per_second(series: NDArray[np.float64]) -> float | None:
    """Return the units in a second (1, 1e3, 1e6 or 1e9) if the numbers could be Unix times."""
    for unit in (1.0, 1e3, 1e6, 1e9):
        if unit * _UNIX_TIME_RANGE[0] < series.min() and series.max() < unit * _UNIX_TIME_RANGE[1]:
            return unit
    return None


class Day(NamedTuple):
    """A day of the calendar, as a label spells it."""

    year: int  # below 100 where the century is not written
    month: int
    day: int  # may run on past the month's end, for a week or a day of the year


def parse_date(label: str) -> tuple[PossibleDays, float]:
    """Return the days that a label may mean, and its time of day in seconds since midnight.

    The days are its readings with the day first, the month first and the year first; None where one
    is no date. The seconds are in UTC where the label gives an offset.
    """
    text, seconds = label[:80].lower(), 0.0
    if not text.isascii():
        letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
        text = unicodedata.normalize("NFC", "".join(letters))
        text = _HALF_DAY.sub(lambda m: f" {m[2]} {'pm' if m[1] in _AFTERNOON else 'am'}", text)
    if _DATE_RANGE.fullmatch(text):
        text = text[:10]
    if not _TIME_OF_DAY.fullmatch(text) or ":" in text:
        text, seconds = _split_off_time(text)
    return _parse_day(text), seconds


def time_of_day(label: str) -> float | None:
    """Return the seconds since midnight, or None unless the label is a time of day alone."""
    rest, seconds = _split_off_time(label[:80].lower())
    return seconds if label and not rest.strip() else None


@functools.cache
def _months_by_prefix() -> dict[str, int]:
    """Return the number of the month for each unambiguous prefix of three letters or more."""
    found: dict[str, set[int]] = {}
    for number, names in enumerate(_MONTH_NAMES, 1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                found.setdefault(name[:length], set()).add(number)
    return {prefix: months.pop() for prefix, months in found.items() if len(months) == 1}


def _split_off_time(text: str) -> tuple[str, float]:
    """Return the text without its time of day, and that time in seconds."""
    if not (clock := _TIME_OF_DAY.search(text)):
        return text, 0.0
    hour, minute = int(clock[1] or clock[4] or clock[7]), int(clock[2] or clock[5] or 0)
    if hour > 24 or minute > 59:
        return text, 0.0
    if clock[8]:
        hour = hour % 12 + 12 * (clock[8] == "p")
    if offset := clock[9]:
        hour, minute = hour - int(offset), minute - int(offset[0] + (clock[10] or "0"))
    second = float((clock[3] or clock[6] or "0").replace(",", "."))
    return f"{text[: clock.start()]} {text[clock.end() :]}", 3600 * hour + 60 * minute + second


@functools.lru_cache(4096)
def _parse_day(text: str) -> PossibleDays:
    """Parse lower-case text with no time of day, as day first, month first and year first."""
    if not text.strip():  # a time of day alone
        return (Day(NO_YEAR, 1, 1),) * len(FIELD_ORDERS) if text else _UNREADABLE
    tokens, months = _TOKEN.findall(text), _months_by_prefix()
    digits = [token for token in tokens if token.isdecimal()]
    words = [
        t for t in tokens if not t.isdecimal() and (t in months or not _IGNORED_WORD.fullmatch(t))
    ]
    if len(words) > 1 or any(len(token) > 14 for token in digits):
        return _UNREADABLE
    if not words:
        return _parse_numeric_day(digits, text)
    numbers, leads = list(map(int, digits)), tokens.index(words[0]) == 0
    if month := months.get(words[0]):
        day = _day_of_named_month(
            month, numbers, is_year=leads and not re.search(r"[a-z.] \d", text)
        )
    else:
        day = _start_of_period(words[0], digits)
    return (day,) * len(FIELD_ORDERS)


def _valid_day(year: int, month: int, day: int) -> Day | None:
    """Return the `Day`, or None if its year, month or day is out of range."""
    is_valid = 1 <= month <= 12 and 1 <= day <= _LONGEST_MONTHS[month - 1]
    return Day(year, month, day) if is_valid and (year < 100 or 1000 <= year < 3000) else None


def _day_of_named_month(month: int, numbers: list[int], *, is_year: bool) -> Day | None:
    """Return the day that a month's name and the numbers beside it spell.

    A lone small number is the year in Dec-24, as spreadsheets write it, but not in Dec 24.
    """
    match numbers:
        case [year] if year > 31 or is_year:
            return _valid_day(year, month, 1)
        case [day]:
            return _valid_day(NO_YEAR, month, day)
        case [year, day] if year > 31:
            return _valid_day(year, month, day)
        case [day, year]:
            return _valid_day(year, month, day)
    return None


def _start_of_period(letter: str, digits: list[str]) -> Day | None:
    """Return the first day of a period such as 2024Q1, Q1 2024, 1Q24, 2024M01 or 2024-W05."""
    if letter == "w" and len(digits) == 2 and len(digits[0]) == 4:
        return Day(int(digits[0]), 1, 7 * int(digits[1]) - 6) if int(digits[1]) < 54 else None
    if letter not in _PERIOD_MONTHS or len(digits) != 2 or len(digits[0]) == len(digits[1]):
        return None
    count, year = map(int, sorted(digits, key=len))
    return _valid_day(year, _PERIOD_MONTHS[letter] * (count - 1) + 1, 1)


def _parse_numeric_day(digits: list[str], text: str) -> PossibleDays:
    """Parse a date that is only groups of digits, as day first, month first and year first."""
    if len(digits) == 1 and len(digits[0]) == 8:
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    day = None
    match list(map(int, digits)):
        case [year, month, number] if len(digits[0]) == 4 or "年" in text or "년" in text:
            day = _valid_day(year, month, number)
        case [a, b, c] if len(digits[2]) in (2, 4):
            year_first = _valid_day(a, b, c) if len(digits[0]) == 2 else None
            day_first, month_first = _valid_day(c, b, a), _valid_day(c, a, b)
            is_dotted = bool(re.search(r"\d\. ?\d", text))  # as no country writes its month first
            return day_first, day_first if is_dotted else month_first, year_first
        case [year, number] if len(digits[0]) == 4 and len(digits[1]) == 3 and number <= 366:
            day = Day(year, 1, number)
        case [year] if len(digits[0]) == 4 and "y" in text:  # FY2024
            day = _valid_day(year, 1, 1)
        case [year, then] if (
            len(digits[0]) == 4 and then in {year + 1, (year + 1) % 100} - _ALL_MONTHS
        ):
            day = _valid_day(year, 1, 1)  # a season, such as 1995/96
        case [year, month] if len(digits[0]) == 4:
            day = _valid_day(year, month, 1)
        case [month, year] if len(digits[1]) == 4:
            day = _valid_day(year, month, 1)
        case [a, b] if "/" in text:
            return _valid_day(NO_YEAR, b, a), _valid_day(NO_YEAR, a, b), None
        case [month, number] if "月" in text:
            day = _valid_day(NO_YEAR, month, number)
    return (day,) * len(FIELD_ORDERS)
