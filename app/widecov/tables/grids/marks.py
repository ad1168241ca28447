"""The marks that a number may carry in a cell: a currency, stars, a flag or a unit.

This module only takes a mark off some text, and says what kind it is. Whether the cell is then a
number depends on its column, which `marked_columns.py` judges.
"""

import re
from typing import NamedTuple

_SIGN = r"[A-Z]{0,3}[$€£¥₹₩₽₺₪฿₫₴₦₱₸￥]"  # also as in R$ and US$
_CURRENCY_WORD = (
    "USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|HKD|SGD|INR|KRW|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF"
    r"|RON|TRY|RUB|IDR|MYR|THB|(?:[Kk]r|R[sp]|S?Fr|S/|руб|лв|грн)\.?|RM|TL|zł|Kč|Ft|lei|円|元|원"
)
_STARS = "[*∗†‡ᵃᵇᶜᵈᵉ]{1,4}"
_CURRENCY = re.compile(f"{_SIGN}|{_CURRENCY_WORD}")
_SURE_MARK = re.compile(f"{_SIGN}|{_STARS}[a-z]?")
# An agency's flags, such as p for provisional. These are no units, which d and s may be.
_AGENCY_FLAG = re.compile("[bcefnpruz]|(?!sec|ns|us|ps|fs)[bcdefnprsuz]{2,3}")
_FLAG = re.compile(rf"{_AGENCY_FLAG.pattern}|[adsxvA-FPRUX]|ns|n\.s\.|[(\[][A-Za-z, ]{{1,5}}[)\]]")
_MARKED = re.compile(
    rf"(?P<sign>[-+−–(]?)(?:(?=\D)(?P<before>{_SIGN}|{_CURRENCY_WORD})\s?)?"
    r"(?P<number>[-+−–(]?[.,]?\d(?:[\d.,'’\s]*\d)?(?:[eE][-+]?\d+)?(?:\s?%)?\)?)"
    rf"(?P<space>\s{{0,2}})(?P<after>{_SIGN}|{_STARS}[a-z]?|[(\[]\D{{1,5}}[)\]]"
    r"|(?:[^\W\d_]|[°‰])[^\d\s()]{0,11})?(?P<bracket>\)?)"
)
# Text that starts with a letter, but may be an amount of money all the same.
PRICE_START = (
    r"[A-Za-z]{1,4}+[./]{0,2}+(?:\$|\s?+[-(]?+\d++[.,'’\s]\d|\s\d{4})"
    rf"|(?=\S{{1,4}}+\s)(?:{_CURRENCY_WORD})\s"
)


class MarkedNumber(NamedTuple):
    """A cell's text, split into what should be a number and the marks around that."""

    number: str
    marks: tuple[str, ...]
    is_sure: bool  # no label or name of a column looks so, whereas 400 nm and 5 mg may be either


def split_marks(text: str) -> MarkedNumber | None:
    """Split the likes of R$ 1,50, .31** and 7.1 p; return None for any other text."""
    found = _MARKED.fullmatch(text) if len(text) < 48 else None
    if not found or not (marks := tuple(filter(None, found.group("before", "after")))):
        return None
    number, after = found["sign"] + found["number"] + found["bracket"], found["after"]
    has_fraction = "." in number or "," in number
    is_sure = all(
        _SURE_MARK.fullmatch(mark)
        or (has_fraction and is_currency(mark))
        or (found["space"] and _AGENCY_FLAG.fullmatch(mark))
        for mark in marks
    )
    # 12b is a code, and 1.5e a number that was cut short.
    is_joined = after and after.isascii() and after[0].isalpha() and not found["space"]
    if is_joined and not is_sure and (not has_fraction or after in "eEdD"):
        return None
    return MarkedNumber(number, marks, is_sure)


def is_currency(mark: str) -> bool:
    """Tell whether a mark is a currency's sign, code or short name."""
    return bool(_CURRENCY.fullmatch(mark))


def is_flag(mark: str) -> bool:
    """Tell whether a mark only comments on its number, as stars and an agency's letters do."""
    return bool(_FLAG.fullmatch(mark) or _SURE_MARK.fullmatch(mark)) and not is_currency(mark)
