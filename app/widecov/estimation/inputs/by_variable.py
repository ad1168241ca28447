"""Reading a table that has a row for each variable, as `coordinates` and `exposures` have."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from widecov.core.linalg import Indices
from widecov.core.samples.axis import Axis
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.inputs.alignment import Alignment, Variables
from widecov.estimation.inputs.covariate_keys import Cells, as_level_names
from widecov.estimation.inputs.covariates import Columns, Covariate, columns_of, take_cells
from widecov.tables.grids.cells import parse_number
from widecov.tables.grids.index_columns import is_identifier
from widecov.tables.labels import (
    UNPAIRED,
    are_row_numbers,
    find_labels,
    only_count,
    paired_by_position_warning,
)
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FileWarning, Notice

_DISTINCT = 0.9  # of a column's cells, for it to be names of which some repeat by mistake
_SITE = re.compile(
    r"(station|site|sensor|well|gauge|electrode)[ _.]?(no\.?|number)?", re.IGNORECASE
)


@dataclass(frozen=True)
class VariableTable:
    """The columns of an array that describes the variables, and the row of each kept variable."""

    name: str
    columns: Columns  # each with a cell for every row that was sent
    rows: Axis  # as they were sent
    order: Indices
    notices: list[Notice]

    def kept_cells(self, column: Covariate, cells: Cells) -> Cells:
        """Return a column's cells for the kept variables, and refuse a gap or an infinity there."""
        own = take_cells(cells, self.order)
        is_number = isinstance(own, np.ndarray)
        self.refuse(
            np.isnan(own) if is_number else np.equal(own, ""),
            "missing_values",
            f"has a gap in column {column}",
            "Fill it in, or leave that variable out with `exclude`.",
        )
        if is_number:
            self.refuse(
                np.abs(own) > 1e120, "non_finite", f"is infinite or huge in column {column}"
            )
        return own

    def refuse(
        self,
        faulty: Sequence[bool] | np.ndarray,
        code: str,
        fault: str,
        remedy: str = "Correct it.",
    ) -> None:
        """Raise an error that names the rows of the kept variables that are `faulty`, if any is."""
        if np.any(faulty):
            rows = np.isin(np.arange(len(self.rows.numbers)), self.order[np.asarray(faulty)])
            raise UnusableError(
                code, f"`{self.name}` {fault}, at {self.rows.listing(rows)}. {remedy}"
            )

    def leave_out(self, columns: Sequence[Covariate], reason: str) -> None:
        """Warn that these columns were not used, for this `reason`."""
        if columns:
            shown = listing(list(map(str, columns)))
            message = f"These columns of `{self.name}` {reason}, and were left out: {shown}."
            self.notices.append(FileWarning.IGNORED_COLUMNS(message))


def match_to_variables(table: Table, name: str, variables: Variables) -> VariableTable:
    """Find each kept variable's row in a table: by name if both have names, or else by position.

    The names may be the table's row labels or any of its columns. A table that has the variables
    as its columns, as a JSON object with a key for each has, is turned first.
    """
    if table.faults:
        raise UnusableError("not_a_number", next(iter(table.faults.values())))
    labels, columns = table.labels, columns_of(table, variables.markers)
    numbers = (
        np.arange(1, len(table.values) + 1) if table.row_numbers is None else table.row_numbers
    )
    if _lies_on_its_side(columns, len(numbers), variables):
        labels, columns = _turned(labels, columns, variables)
        numbers = np.arange(1, len(columns[0][1]) + 1)
    key, labels, is_paired = _names_in(labels, columns, variables.sent.names)
    beside = [column for column in columns if column[0] is not key]
    serials = {each: own for each, own in beside if _is_identifier(each, own)}
    # A lone column stays, since wavelengths may both name the variables and place them.
    columns = [column for column in beside if column[0] not in serials] or columns[-1:]
    if not columns:
        raise UnusableError("invalid_shape", f"`{name}` has no column beside its labels.")

    alignment, rows = Alignment(variables), Axis("row", numbers, labels)
    if not is_paired:
        _check_count(name, rows, len(columns), variables)
    order = alignment.order(rows if is_paired else replace(rows, names=None), name, "row")
    notices = [*table.notices, *alignment.notices]
    if labels and not is_paired and (names := variables.kept.names) and not are_row_numbers(labels):
        own = [labels[row] for row in order.tolist()]
        notices.append(paired_by_position_warning(own, names, f"`{name}`", "the variables"))
    found = VariableTable(name, columns, rows, order, notices)
    ignored = [each for each, own in serials.items() if not are_row_numbers(as_level_names(own))]
    found.leave_out(
        [each for each in ignored if each is not columns[0][0]], "only number the variables"
    )
    return found


def _check_count(name: str, rows: Axis, width: int, variables: Variables) -> None:
    """Refuse a table that goes by position, unless it has a row for each variable."""
    counts, names = (len(variables.kept.numbers), len(variables.sent.numbers)), variables.kept.names
    if len(rows.numbers) in counts:
        return
    hint = "Check its size, and `header`."
    if rows.names and names and not are_row_numbers(rows.names):
        label, variable = quote(rows.names[0]), quote(names[0])
        hint = f"None of its labels, such as {label}, names a variable, such as {variable}."
    elif width in counts:
        hint = "It has a column for each, so transpose it."
    raise UnusableError(
        "invalid_shape",
        f"`{name}` must have a row for each of the {counts[0]:,} variables; it has "
        f"{len(rows.numbers):,}. {hint}",
    )


def as_numbers(cells: Cells) -> Cells:
    """Return text cells as numbers, with NaN for a gap, if all are; or else return them as text."""
    if isinstance(cells, np.ndarray):
        return cells
    numbers = [parse_number(cell, "point") if cell else np.nan for cell in cells]
    return cells if None in numbers else np.array(numbers, np.float64)


def _lies_on_its_side(columns: Columns, height: int, variables: Variables) -> bool:
    """Tell whether a table has a column for each variable, and not a row."""
    names, counts = variables.kept.names, (len(variables.kept.numbers), len(variables.sent.numbers))
    if names and (headers := [column.name or "" for column, _ in columns]):
        paired = np.count_nonzero(find_labels(names, headers) != UNPAIRED)
        if 2 * paired > len(names) and (paired > 1 or height not in counts):
            return not are_row_numbers(headers) or height not in counts
    return height == 1 and len(columns) > 1 and 1 not in counts


def _turned(
    labels: Sequence[str] | None, columns: Columns, variables: Variables
) -> tuple[Sequence[str] | None, Columns]:
    """Return the row labels and the columns of a table that is transposed."""
    (first, cells), names = columns[0], variables.sent.names
    is_unknown = names and len(cells) > 1 and UNPAIRED in find_labels([first.name or ""], names)
    if not (labels or isinstance(cells, np.ndarray)) and (first.name == "" or is_unknown):
        labels, columns = as_level_names(cells), columns[1:]
    headers = [column.name or "" for column, _ in columns]
    turned: Columns = []
    for row in range(len(cells)):
        own = [each[row] for _, each in columns]
        if any(isinstance(cell, str) for cell in own):
            line = as_numbers([cell if isinstance(cell, str) else _as_text(cell) for cell in own])
        else:
            line = np.array(own)
        turned.append((Covariate(labels[row] if labels else None, row + 1, False), line))
    return headers if any(headers) else None, turned


def _as_text(number: float) -> str:
    """Return a number that stands among text as text, with nothing for a gap."""
    return "" if np.isnan(number) else as_level_names(np.array([number]))[0]


def _names_in(
    labels: Sequence[str] | None, columns: Columns, names: Sequence[str] | None
) -> tuple[Covariate | None, Sequence[str] | None, bool]:
    """Return the column that labels a table's rows, if any; the labels; and if they pair by name.

    The best are those that hold most of the variables' `names`. If none holds any, they are the
    table's own `labels`, or a first column that plainly is no data.
    """
    keys: list[tuple[Covariate | None, Sequence[str]]] = [(None, labels)] if labels else []
    keys += [(each, as_level_names(own)) for each, own in columns if _is_key(each, own, names)]
    counts = [_names_held(own, names or ()) for _, own in keys]
    if any(counts):
        column, own = keys[int(np.argmax(counts))]
        return column, own, True
    leading = [key for key in keys if columns[1:] and key[0] is columns[0][0]]
    # A first column says more in a warning than the numbers that a frame's rows once had.
    if leading and all(map(str.isdecimal, labels or ())):
        return *leading[0], False
    return None, labels, False


def _names_held(labels: Sequence[str], names: Sequence[str]) -> int:
    """Count the `names` among some labels. Row numbers count only from 1, and if they hold all."""
    count = int(np.count_nonzero(find_labels(names, labels) != UNPAIRED))
    return 0 if only_count(labels) or (only_count(labels, 1) and count < len(names)) else count


def _is_key(column: Covariate, cells: Cells, names: Sequence[str] | None) -> bool:
    """Tell whether a column may hold the variables' `names`: hardly any of its cells repeat.

    Numbers must also have a header such as "id", or else be most of the names. Positions such as 1,
    2, 3 may be that by chance, and so are not.
    """
    if np.iscomplexobj(cells) or len(set(cells)) < _DISTINCT * len(cells):
        return False
    if not isinstance(cells, np.ndarray) or _is_identifier(column, cells):
        return True
    if not names or are_row_numbers(sorted(names, key=lambda name: (len(name), name))):
        return False
    return 2 * _names_held(as_level_names(cells), names) > len(names)


def _is_identifier(column: Covariate, cells: Cells) -> bool:
    """Tell whether a column holds distinct whole numbers, under no header or one such as "id"."""
    is_named_so = column.name is not None and (
        not column.name or is_identifier(column.name) or bool(_SITE.fullmatch(column.name))
    )
    if not (is_named_so and isinstance(cells, np.ndarray) and np.isrealobj(cells)):
        return False
    return bool(np.all(cells == cells.round()) and len(set(cells)) >= _DISTINCT * len(cells))
