"""How dates are spelt, in text and as numbers. `timeline.py` puts them in order."""

import re

import numpy as np
from numpy.typing import NDArray

# Without accents, in English, German, French, Spanish, Italian, Portuguese and Dutch.
MONTH_NAMES = (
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

ISO_DATE = re.compile(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}")  # the commonest, told at once
# The name of a column that holds whole dates, and not a part of one such as the day.
DATE_NAME = re.compile(
    r"(?i)dt|ts|time|epoch.*|data|fecha|.*(日付|日期|날짜)"
    r"|(.*[ _.-]|trade|data|cal|obs)?(dates?|datum|date.?time|time.?stamp)([ _.(\[].*|\d+)?"
)
PLAIN_DATE_NAME = re.compile(r"(?i)dates?|datum|date.?time|time.?stamp|fecha|日付|日期|날짜")
_EPOCHS = (3e8, 4.2e9)  # seconds, from 1979 to 2103


def is_date(text: str) -> bool:
    return bool(_DATE.match(text[:40].replace("\u00a0", " ")))


def are_calendar_days(series: NDArray[np.float64]) -> bool:
    """YYYYMMDD."""
    days = series % 100
    return bool(_are_months(series // 100) and np.all((days >= 1) & (days <= 31) & (days % 1 == 0)))


def _are_months(series: NDArray[np.float64]) -> bool:
    return bool(np.all((series > 160000) & (series < 230000) & np.isin(series % 100, range(1, 13))))


def epoch_unit(series: NDArray[np.float64]) -> float | None:
    """How many of them make a second, if they could all count from 1970."""
    for unit in (1.0, 1e3, 1e6, 1e9):
        if unit * _EPOCHS[0] < series.min() and series.max() < unit * _EPOCHS[1]:
            return unit
    return None


def are_surely_dates(series: NDArray[np.float64]) -> bool:
    """In any order: what no measurement would be by chance."""
    if len(series) < 3 or series.min() == series.max():
        return False
    if unit := epoch_unit(series):
        return bool(np.all(series % (60 * unit) == 0) and len(series) > 3)
    return are_calendar_days(series)


def are_dates(series: NDArray[np.float64]) -> bool:
    """Years, YYYYMM, YYYYMMDD, or whole minutes since 1970."""
    if not np.all(series % 1 == 0):
        return False
    if 1600 < series.min() <= series.max() < 2300:
        return len(series) > 1 and bool(np.median(np.abs(np.diff(series))) <= 10)
    return _are_months(series // 100 if series.min() > 1e7 else series) or are_surely_dates(series)
