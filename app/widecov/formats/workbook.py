"""Reading a sheet of a workbook (xlsx, xlsb, xls or ods), which a child process parses."""

import contextlib
import itertools
import marshal
import re
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import replace

from widecov.errors import (
    LimitError,
    UnreadableError,
    UnsupportedTypeError,
    UnusableError,
    listing,
    quote,
)
from widecov.formats import workbook_process
from widecov.formats.base import Payload, refusing_damaged
from widecov.formats.envelopes.compressed import ZIP_MAGIC, open_zip
from widecov.runtime.children import start_module
from widecov.runtime.guard import checkpoint
from widecov.tables.grids.layout import read_typed_rows
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FileWarning

OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_INTERPRETER_BYTES = 2**27
_STARTING_CELLS = 2e4  # that Python would read while a child process starts


def read(body: bytes, reading: Reading) -> Payload:
    """Read the sheet that `reading` names, or else the first visible one that holds a table."""
    with refusing_damaged("workbook"):
        # A cell takes some 130 bytes while it is read, and at least 20 in XML or 6 in an xls.
        memory = 8 * open_zip(body, reading)[1] if body.startswith(ZIP_MAGIC) else 24 * len(body)
    reading.claim(memory)
    for number in itertools.count():
        names, candidates, batches = _parse_sheet_in_child(
            body, reading, memory + _INTERPRETER_BYTES, number
        )
        titles, last = listing(list(map(quote, names))), number + 1 == len(candidates)
        if not candidates:
            break
        try:
            table = _table_from_batches(batches, reading)
        except UnusableError as error:
            if error.code == "no_numbers" and not last:
                continue
            raise
        if len(table.values) < 2 and reading.name == "data" and not last:
            continue  # a cover sheet with a stray number
        if len(candidates) > 1:
            message = (
                f"Only {quote(candidates[number])} was read, of {titles}; `sheet` picks another."
            )
            table = replace(table, notices=(*table.notices, FileWarning.IGNORED_SHEETS(message)))
        return Payload({reading.name: table})
    raise UnusableError("invalid_option", f"`sheet` must name one of the sheets: {titles}.")


def _table_from_batches(batches: list[bytes], reading: Reading) -> Table:
    """Read a sheet's table from the marshalled batches of rows that the child process wrote."""

    def rows() -> Iterator[tuple[int, Sequence[object]]]:
        return enumerate(itertools.chain.from_iterable(map(marshal.loads, batches)), 1)

    return read_typed_rows(rows, reading)


def _parse_sheet_in_child(
    body: bytes, reading: Reading, memory: int, number: int
) -> tuple[list[str], list[str], list[bytes]]:
    """Run `workbook_process` on the `number`th candidate sheet, within `memory` bytes.

    Return the names of all sheets, those of the candidates, and the marshalled batches of rows.
    """
    limits = map(str, (memory, reading.max_bytes // 8, number))
    wanted = [] if reading.sheet is None else [reading.sheet[:200].replace("\0", "?")]
    reading.spend(_STARTING_CELLS + (memory - _INTERPRETER_BYTES >> 9))
    try:
        process = start_module(workbook_process.__name__, *limits, *wanted)
    except OSError as error:
        raise _cannot_start(str(error)) from error
    with process:
        try:
            assert process.stdin is not None
            # If the child has ended already, its status says why.
            with contextlib.suppress(OSError), process.stdin:
                process.stdin.write(body)
            process.stdin = None
            while True:
                try:
                    output, errors = process.communicate(timeout=0.1)
                    break
                except subprocess.TimeoutExpired:
                    checkpoint()
        finally:
            process.kill()
    if not process.returncode:
        return marshal.loads(output)  # type: ignore[no-any-return]
    if failed_import := re.search(rb"(?:Import|ModuleNotFound)Error[^\r\n]{,200}", errors):
        raise _cannot_start(failed_import[0].decode(errors="replace"))
    if process.returncode == workbook_process.PROTECTED:
        raise UnsupportedTypeError(
            "unsupported_media_type",
            "This workbook needs a password. Save it as .xlsx without one.",
        )
    if process.returncode == workbook_process.TOO_LARGE or b"alloc" in errors:
        raise LimitError(
            "body_too_large",
            "The sheet spans far more cells than it fills, or more than WIDECOV_MAX_BODY_BYTES "
            "allows as float64. Delete any stray cells far from the table, or send it as CSV.",
        )
    if body.startswith(OLD_EXCEL_MAGIC):
        raise UnsupportedTypeError(
            "unsupported_media_type",
            "This is an Office file but no whole .xls workbook: it is damaged, locked or of "
            "another kind. Save the table as .xlsx or CSV.",
        )
    raise UnreadableError(
        "unreadable_body",
        "The body is not a whole, valid workbook: it is truncated, damaged, of another format or "
        "has over 100 million cells. Save it again as .xlsx or CSV, and send that "
        "(with curl, by --data-binary).",
    )


def _cannot_start(cause: str) -> UnsupportedTypeError:
    """Return the error for a child process that could not start, through no fault of the file."""
    return UnsupportedTypeError(
        "unsupported_media_type",
        f"Workbooks are read in a second Python process, which could not start here ({cause}). "
        "The file may be sound: send its table as CSV or as a data frame.",
    )
