"""Reading one cell of a table as a number, a missing value, a date or text."""

import datetime
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, Final, Literal

import numpy as np
from numpy.typing import NDArray

from widecov.errors import UnusableError, quote
from widecov.runtime.guard import checkpoint
from widecov.tables.dates import ISO_DATE, MONTH, is_date
from widecov.tables.grids.marks import PRICE_START, split_marks

Decimal = Literal["point", "comma"]


class Kind:
    """The codes for what a cell holds, ordered so that `kind >= TEXT` means text or a date.

    A cell such as 1.5M or 3M has a value though it is no NUMBER, until its column decides. This is
    no enum, since numpy widens a whole grid to 64 bits to compare it with one.
    """

    NUMBER: Final = 0
    MISSING: Final = 1  # a marker, such as NA
    OTHER_NUMBER: Final = 2  # a number under the other decimal convention, or a complex one
    BLANK: Final = 3
    TEXT: Final = 4
    DATE: Final = 5
    # These last only until `settle_marked_cells` has made each a NUMBER or TEXT.
    MARKED: Final = 6  # a number with a currency, stars or an agency's flag
    FLAGGED: Final = 7  # a number with a word, which may be a flag or a unit, or make it a label
    DIGITS: Final = 8  # text that is mostly digits, such as 12.3 ± 0.4


_MISSING_MARKERS = frozenset(
    {"na", "n/a", "n.a.", "nan", "<na>", "null", "none", "nil", "missing", "\\n"}
    | {".", "..", "...", "…", ":", "-", "--", "–", "—", "?"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
# Excel's errors in other languages, those of market terminals such as #N/A Invalid Security, and an
# agency's flagged gap such as ": c".
_OTHER_GAP = re.compile(r"#n/a .*|#n/?[vd]|#[^\s#]{3,9}[!?]|\$\$er:.*|: ?[a-z]{1,3}")
_ND = re.compile(r"n\.? ?d\.?")  # "not detected" in a laboratory, but "no data" at a central bank
_NON_DETECT = re.compile(
    _ND.pattern + r"|(not|non|un)[ _-]?detect(ed|able)?|(<=?|≤|b|below) ?(l?lo[dqr]|m?[drq]l|lq)"
    r"|(<=?|≤) ?[\d.,]*\d(e[+-]?\d+)?"
)
# A value below the detection limit is a NaN with these bits, which stay with the cell wherever
# the table is copied, transposed or stored. A plain ND has one bit more.
_NON_DETECT_BITS = np.uint64(0x7FF8_0000_0000_0D0D)
_ND_BIT = np.uint64(2)
_NON_DETECT_NAN = float(_NON_DETECT_BITS.view(np.float64))
_ND_NAN = float((_NON_DETECT_BITS | _ND_BIT).view(np.float64))
_EXPONENTS = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12}
_ABBREVIATED = re.compile(rf"(.*\d) ?({'|'.join(_EXPONENTS)})(\)?)")
_SPACES = " '’\u00a0\u202f\u2009"
_TO_ASCII = dict.fromkeys(map(ord, "−–"), ord("-")) | {
    wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)
}
_CURRENCY = "$€£¥₹"
_PADDING = " \t\r\n\u00a0\u202f\u2009\u3000\u200b\ufeff\x1a"


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    """Compile the regex of an unsigned number with these decimal and thousands marks."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}]\d\d)*(?:[{group}{_SPACES}]\d{{3}})+"
    return re.compile(
        rf"(?:(?:{grouped}|\d+)(?:[{point}](?:\d+|(?=e)))?|[{point}]\d+)(?:e[+-]?\d+)?"
    )


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_TO_PYTHON = {
    "point": str.maketrans("", "", "," + _SPACES),
    "comma": str.maketrans(",", ".", "." + _SPACES),
}
_NO_PART_OF_A_NUMBER = re.compile(r"[a-cghj-mo-su-xzA-CGHJ-MO-SU-XZ_/:]")  # not in infinity or 1D5
_TRAILING_ZEROS = re.compile(r"^(\d+)\.0+$")
_FORTRAN_EXPONENT = re.compile(r"((?:\d(?=d[+-])|\.\d*))d(?=[+-]?\d+$)")  # not 12D3, a well
_COMPLEX_PART = r"(?i:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)"
_COMPLEX = re.compile(
    rf"(?:\(\s*)?(?:([+-]?{_COMPLEX_PART})\s*(?=[+-]))?(?:([+-])\s*)?(-?{_COMPLEX_PART})\s?\*?(?:[ij]|im)\)?",
    re.ASCII,
)
_STARTS_AS_FRACTION = re.compile(r"\W{0,2}\d*[.,]\d+(?![\w.,-])")
_NUMBERED_LABEL = re.compile(r"[1-9]\d*[ij]")
# Text that starts like this is no number, gap or date, whatever follows.
_WORD = re.compile(rf"(?!(?=[ADFIJMNOSadfijmnos])(?ai:{MONTH}|inf|nan)|{PRICE_START})[A-Za-z_]")


def cell_text(cell: object) -> str:
    """Return a cell's text as a name or a label: trimmed, and with no .0 on a whole number."""
    if type(cell) is str:
        return cell.strip(_PADDING)
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return "" if cell is None else str(cell).strip(_PADDING)


def canonical_name(name: str) -> str:
    """Return the name as it is compared: 900 and 900.0, from different programs, are one."""
    return _TRAILING_ZEROS.sub(r"\1", name) if "." in name else name


def parse_number(text: str, decimal: Decimal) -> float | None:
    """Parse a number as spreadsheets show it, or return None.

    It may have grouped digits, brackets for a minus, a currency sign or a per cent sign.
    """
    if len(text) > 400 or _NO_PART_OF_A_NUMBER.search(text):
        return None
    if _NUMBER[decimal].fullmatch(text.removeprefix("-")):  # most are no more than this
        return float(text.translate(_TO_PYTHON[decimal]))
    text = text.translate(_TO_ASCII).lower().removeprefix("'").removeprefix("=").strip('"')
    negative = text.startswith("(") and text.endswith(")")
    text = text[1:-1] if negative else text
    percent = text.endswith("%")
    text = text.removesuffix("%").strip(_CURRENCY + _PADDING)
    if not negative:
        negative = text.startswith("-") or text.endswith("-")
        text = text[1:] if text.startswith(("-", "+")) else text.removesuffix("-")
    text = text.lstrip(_CURRENCY + _PADDING)
    text = _FORTRAN_EXPONENT.sub(r"\1e", text)
    if text in ("inf", "infinity"):
        return -math.inf if negative else math.inf
    if not _NUMBER[decimal].fullmatch(text):
        return None
    plain = text.translate(_TO_PYTHON[decimal])
    # Shifting the exponent gives the very number that 0.015 would have been; dividing may not.
    number = float(plain + "e-2") if percent and "e" not in plain else float(plain) / 100**percent
    return -number if negative else number


def parse_complex(text: str, *, surely: bool = False) -> complex | None:
    """Parse a complex number as numpy, MATLAB, R and Julia write it, or return None.

    With `surely`, text such as 2j, which may be a label, does not count.
    """
    found = _COMPLEX.fullmatch(text) if len(text) < 80 else None
    if not found or (surely and _NUMBERED_LABEL.fullmatch(text)):
        return None
    real, imaginary = (float(part.replace(",", ".")) for part in (found[1] or "0", found[3]))
    return complex(real, -imaginary if found[2] == "-" else imaginary)


def _suffix_as_exponent(text: str) -> str:
    """Rewrite 1.5M as 1.5e6, and leave other text as it is."""
    found = text[-1:] in "kKMBTn)" and len(text) < 40 and _ABBREVIATED.fullmatch(text)
    return f"{found[1]}e{_EXPONENTS[found[2]]}{found[3]}" if found else text


def are_non_detects(values: NDArray[Any], *, surely: bool = False) -> NDArray[np.bool_]:
    """Return which values came from cells such as ND or <0.05, below the detection limit.

    With `surely`, ND does not count, since it may also mean that there are no data.
    """
    if (values := values.real).dtype != np.float64:
        return np.zeros(values.shape, dtype=bool)
    bits = values.view(np.uint64)
    found: NDArray[np.bool_] = (bits if surely else bits & ~_ND_BIT) == _NON_DETECT_BITS
    return found


class CellReader:
    """A parser of cells, under one decimal mark and the caller's missing-value markers."""

    def __init__(self, decimal: Decimal, na_values: Sequence[str]) -> None:
        self.decimal = decimal
        self._markers = _MISSING_MARKERS | {marker.strip().lower() for marker in na_values}
        self.dates_mark_gaps = any(map(ISO_DATE.match, self._markers))

    def plain_numbers(self, row: Sequence[object]) -> list[float] | None:
        """Convert a row's cells quickly with `float`, or return None if any needs more care."""
        if row and type(row[-1]) is float and set(map(type, row)) == {float}:
            return list(row)  # type: ignore[arg-type]
        try:
            joined = "\0".join(row)  # type: ignore[arg-type]
            if "_" in joined or (self.decimal == "comma" and "." in joined):
                return None
            if self.decimal == "comma":
                row = [cell.replace(",", ".") for cell in row]  # type: ignore[attr-defined]
            return list(map(float, row))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return None

    def read_all(self, cells: Iterable[object]) -> tuple[list[float], bytes]:
        """Return the value of each cell, and its `Kind` as one byte."""
        values, kinds = [], bytearray()
        for value, kind in map(self.read, cells):
            values.append(value)
            kinds.append(kind)
        return values, bytes(kinds)

    def read(self, cell: object) -> tuple[float, int]:
        """Return a cell's value, which is NaN if it has none, and its `Kind`."""
        if type(cell) is not str and (typed := _read_typed(cell)):
            return typed
        text = cell_text(cell)
        if not text:
            return math.nan, Kind.BLANK
        if _WORD.match(text):
            return self._read_missing(text.lower()) or (math.nan, Kind.TEXT)
        if ISO_DATE.match(text) and not self.dates_mark_gaps:
            return math.nan, Kind.DATE
        if text[-1] in "ijm)" and parse_complex(text, surely=True) is not None:
            return self._read_missing(text.lower()) or (math.nan, Kind.OTHER_NUMBER)
        if plain := self.plain_numbers([text]):
            return plain[0], Kind.NUMBER
        if gap := self._read_missing(text.lower()):
            return gap
        if (number := parse_number(text, self.decimal)) is not None:
            return number, Kind.NUMBER
        if is_date(text):
            return math.nan, Kind.DATE
        full = _suffix_as_exponent(text)
        if full != text and (number := parse_number(full, self.decimal)) is not None:
            return number, Kind.OTHER_NUMBER if "." in text or "," in text else Kind.TEXT
        return self._read_marked(full)

    def _read_marked(self, text: str) -> tuple[float, int]:
        """Return the value and kind of text that is no number as it stands, no gap and no date."""
        marked = split_marks(text)
        if marked and (number := parse_number(marked.number, self.decimal)) is not None:
            return number, Kind.MARKED if marked.is_sure else Kind.FLAGGED
        bare = marked.number if marked and marked.is_sure else text
        other: Decimal = "comma" if self.decimal == "point" else "point"
        if ("." in bare or "," in bare) and parse_number(bare, other) is not None:
            return math.nan, Kind.OTHER_NUMBER
        has_digits = 2 * sum(map(str.isdigit, text[:80])) > len(text[:80].replace(" ", ""))
        return math.nan, Kind.DIGITS if has_digits or _STARTS_AS_FRACTION.match(text) else Kind.TEXT

    def _read_missing(self, word: str) -> tuple[float, int] | None:
        """Return the value and kind of a lower-case missing-value marker; None for other text."""
        first = word[0]
        if first in "nub<≤" and _NON_DETECT.fullmatch(word):
            return _ND_NAN if _ND.fullmatch(word) else _NON_DETECT_NAN, Kind.MISSING
        if word in self._markers or (first in "#$:" and _OTHER_GAP.fullmatch(word)):
            return math.nan, Kind.MISSING
        return None


def _read_typed(cell: object) -> tuple[float, int] | None:
    """Return the value and kind of a boolean, a number or a date; None for anything else."""
    if isinstance(cell, bool):
        return math.nan, Kind.TEXT
    if isinstance(cell, float):
        return cell, Kind.NUMBER
    if isinstance(cell, int):
        return float(cell) if cell.bit_length() < 1024 else math.inf, Kind.NUMBER
    return (math.nan, Kind.DATE) if isinstance(cell, datetime.date | datetime.time) else None


def detect_decimal(rows: Iterable[Sequence[object]], *, points_may_group: bool = False) -> Decimal:
    """Return the decimal mark that the cells prove, or "point" if none has a mark.

    1,234 alone proves neither, and is refused. So is 1.234 if `points_may_group` thousands.
    """
    lead, ambiguous = 0.0, None
    for row in rows:
        checkpoint()
        texts = (cell for cell in row if isinstance(cell, str) and ("," in cell or "." in cell))
        votes = 0.0
        for text in map(_suffix_as_exponent, map(cell_text, texts)):
            marked = split_marks(text)
            bare = marked.number if marked else text
            point, comma = parse_number(bare, "point"), parse_number(bare, "comma")
            # The likes of 0.5 mg may be labels, written in another convention than the numbers.
            votes += ((comma is None) - (point is None)) / (
                8 if marked and not marked.is_sure else 1
            )
            if point is not None and comma is not None and ("," in bare or points_may_group):
                ambiguous = ambiguous or text
            if abs(votes) >= 8:  # so that one header row cannot decide
                break
        lead += votes
        if abs(lead) > 16:
            break
    if not lead and ambiguous:
        raise UnusableError(
            "ambiguous_table",
            f"{quote(ambiguous)} may have a decimal mark or a thousands separator, and no other "
            "cell settles it. Set decimal=point or decimal=comma.",
        )
    return "comma" if lead < 0 else "point"
