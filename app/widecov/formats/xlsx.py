"""Excel workbooks. openpyxl streams the cells, so a sparse sheet cannot exhaust memory."""

import io
import threading
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import openpyxl

from widecov.errors import Notice, UnusableError, listing, quote
from widecov.formats.base import Payload, reading_as
from widecov.formats.envelopes.compressed import inflate, open_zip
from widecov.tables.grids.layout import read_typed_rows
from widecov.tables.reading import Reading
from widecov.tables.table import Table

_MOST_ROWS = 2**20  # Excel's own limit


class _Quiet:
    """Hides openpyxl's warnings of dropped styles, for as long as any workbook is being read.

    The filters are process-wide, so threads that each saved and restored them would leave one set.
    """

    def __init__(self) -> None:
        self._lock, self._readers, self._filters = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._readers:
                self._filters.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", module="openpyxl")
            self._readers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._readers -= 1
            if not self._readers:
                self._filters.close()


_quiet = _Quiet()


def read(body: bytes, reading: Reading) -> Payload:
    with reading_as("xlsx workbook"), _quiet:
        book = openpyxl.load_workbook(_inflated(body, reading), read_only=True, data_only=True)
        titles = listing([quote(sheet.title) for sheet in book.worksheets])
        if reading.sheet is None:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            sheets = [sheet for sheet in book.worksheets if sheet.title == reading.sheet]
        for sheet in sheets:
            try:
                table = _read_sheet(sheet, reading)
            except UnusableError as error:
                if error.code == "no_numbers" and sheet is not sheets[-1]:
                    continue
                raise
            if len(table.values) < 2 and reading.name == "data" and sheet is not sheets[-1]:
                continue  # a cover sheet with a stray number
            if len(sheets) > 1:
                message = f"Only {quote(sheet.title)} was read, of {titles}; `sheet` picks another."
                table = replace(table, notices=(*table.notices, Notice("ignored_sheets", message)))
            return Payload({reading.name: table})
    raise UnusableError("invalid_option", f"`sheet` must name one of the sheets: {titles}.")


def _inflated(body: bytes, reading: Reading) -> io.BytesIO:
    """The same archive uncompressed, since openpyxl would trust the sizes that it states."""
    archive, size = open_zip(body, reading)
    # Everything but the sheets is parsed whole, into trees many times its size.
    trees = sum(m.file_size for m in archive.infolist() if "worksheets/" not in m.filename)
    reading.claim(3 * size + 40 * trees)
    plain = io.BytesIO()
    with zipfile.ZipFile(plain, "w") as copy:
        for member in {member.filename: member for member in archive.infolist()}.values():
            copy.writestr(member.filename, inflate(archive, member))
    return plain


def _read_sheet(sheet: Any, reading: Reading) -> Table:
    sheet.reset_dimensions()  # writers often state them wrongly

    def rows() -> Iterator[tuple[int, Sequence[object]]]:
        cells = 0
        for number, row in zip(range(1, _MOST_ROWS + 1), sheet.values, strict=False):
            cells += len(row)
            reading.expand_to(8 * cells, "the sheet, as float64,")
            yield number, row

    return read_typed_rows(rows, reading)
