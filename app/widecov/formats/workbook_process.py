"""A script that reads one sheet from the workbook on its standard input.

calamine is quick, but lays a sheet out whole and aborts if it cannot, and a few stray cells can
span billions. So it runs in a process of its own, under a limit on memory, and can be stopped.
"""

import contextlib
import io
import marshal
import sys
from typing import Any

import python_calamine

TOO_LARGE, PROTECTED, _DAMAGED = 3, 4, 5
_BATCH_CELLS = 2**15


def _marshallable(cell: Any) -> Any:
    """Return a cell as a number, text or None. A date becomes text that reads as one."""
    return cell if isinstance(cell, float | int) else str(cell) or None


def main(memory: int, most_cells: int, number: int, wanted: str | None) -> int:
    """Parse the `number`th candidate sheet to standard output, and return the exit status.

    The candidates are the sheet called `wanted`, or else all visible ones. The output is the
    marshalled names of all sheets, those of the candidates, and batches of rows.
    """
    body = io.BytesIO(sys.stdin.buffer.read())
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has such limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    book = python_calamine.CalamineWorkbook.from_filelike(body)
    sheets = [s for s in book.sheets_metadata if s.typ == python_calamine.SheetTypeEnum.WorkSheet]
    visible = [s.name for s in sheets if s.visible == python_calamine.SheetVisibleEnum.Visible]
    names = [sheet.name for sheet in sheets]
    candidates, batches = visible if wanted is None else [wanted] * (wanted in names), []
    if candidates:
        sheet = book.get_sheet_by_name(candidates[number])
        height, width = (last + 1 for last in sheet.end or (0, 0))
        if height * width > most_cells:
            return TOO_LARGE
        rows, step = sheet.to_python(skip_empty_area=False), max(1, _BATCH_CELLS // width)
        for start in range(0, len(rows), step):
            batches.append(
                marshal.dumps([list(map(_marshallable, row)) for row in rows[start : start + step]])
            )
    sys.stdout.buffer.write(marshal.dumps((names, candidates, batches)))
    return 0


if __name__ == "__main__":
    try:
        memory, most_cells, number = map(int, sys.argv[1:4])
        sys.exit(main(memory, most_cells, number, sys.argv[4] if sys.argv[4:] else None))
    except MemoryError:
        sys.exit(TOO_LARGE)
    except python_calamine.PasswordError:
        sys.exit(PROTECTED)
    except python_calamine.CalamineError:
        sys.exit(_DAMAGED)
