"""How dates are spelt, in text and as numbers."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sept?(?:ember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{4}}[-/: ]?[mqw]\d|\d{{4}}[-/]\d\d?$|\d\d?/\d{{4}}$"
    rf"|\d\d?:\d\d|\d{{1,4}}[-. ]*{MONTH}|{MONTH}(?:[-., ]+\d|\d{{4}})",  # but not SEPT2
    re.IGNORECASE,
)

ISO_DATE = re.compile(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}")  # the commonest, told at once
_ISO_MONTH = re.compile(r"\d{4}-\d\d")


def is_date(text: str) -> bool:
    return bool(_DATE.match(text[:40]))


def are_dates(series: NDArray[np.float64]) -> bool:
    """Years, YYYYMM or YYYYMMDD."""
    if not np.all(series % 1 == 0):
        return False
    if 1600 < series.min() <= series.max() < 2300:
        return bool(np.median(np.abs(np.diff(series))) <= 10)
    months = series // 100 if series.min() > 1e7 else series
    return bool(np.all((months > 160000) & (months < 230000) & np.isin(months % 100, range(1, 13))))


def runs_backward(labels: Sequence[str] | None) -> bool:
    """Whether the samples are dated, with the newest first."""
    if not labels or len(labels) < 3 or not all(map(_ISO_MONTH.match, labels)):
        return False
    return all(earlier > later for earlier, later in pairwise(labels))
