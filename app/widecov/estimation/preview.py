"""A preview of `data`: its first rows and columns as they were read, and what each is used as.

It fits nothing, so it can show a table that a fit would refuse for a gap or a faulty cell.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.estimation import costs, treatments
from widecov.estimation.inputs import missing_values
from widecov.estimation.inputs.selection import (
    Selection,
    dataset_of,
    numeric_markers,
    select_in_file_order,
)
from widecov.estimation.options.requests import PreviewOptions
from widecov.estimation.warnings.about_data import suspicious_names
from widecov.runtime.guard import Cost, Guard
from widecov.tables.table import Table

Role = Literal["variable", "sample", "covariate", "weights", "excluded", "labels"]

_ROWS = 6
# A wide table shows its first and last columns, and between them some that have another role.
_FIRST_COLUMNS, _LAST_COLUMNS, _OTHER_COLUMNS = 40, 5, 25
_LONGEST_CELL = 100


@dataclass(frozen=True)
class _Roles:
    """The role that the options give to each row, or to each column, by its number in the file."""

    usual: Role
    used: NDArray[np.intp]
    covariates: set[int]
    weights: str | None  # the name or number of their row or column

    def of(self, number: int, name: str | None) -> Role:
        """Return the role of the row or column of numbers that has this number and name."""
        if number in self.covariates:
            return "covariate"
        if number in self.used:
            return self.usual
        return "weights" if self.weights and self.weights in (name, str(number)) else "excluded"


def preview_of(tables: dict[str, Table], options: PreviewOptions, guard: Guard) -> dict[str, Any]:
    """Return the fields of a preview's reply: the counts, some rows and columns, and warnings."""
    treatments.refuse_conflicts(options, tables)
    table = tables["data"]
    n, p = table.values.shape
    selecting = Cost(200.0 * n * p, 2 * table.values.nbytes + 200 * (n + p))
    guard.admit(costs.holding(tables) + selecting)
    with guard.stage("prepare"):
        selection, _, _ = select_in_file_order(
            tables | {"data": replace(table, faults={})}, options
        )
    roles = _roles_in(selection, options)
    of_rows, of_columns = reversed(roles) if options.transposed else roles
    data, rows = selection.data, replace(dataset_of(table).samples, names=table.labels)
    return {
        "n_samples": len(data.samples.numbers),
        "n_variables": len(data.variables.numbers) - len(selection.among_variables),
        "rows": [_heading(rows, place, of_rows) for place in range(min(n, _ROWS))],
        "columns": _columns(table, of_columns, numeric_markers(options)),
        "warnings": [*data.notices, *suspicious_names(data.samples, data.variables, "data")],
    }


def _columns(table: Table, roles: _Roles, markers: Sequence[float]) -> list[dict[str, Any]]:
    """Return the entries for the columns on show, of numbers and of text, in the file's order."""
    axis = dataset_of(table).variables
    values = missing_values.mark_missing(Dataset.of(table.values[:_ROWS]), markers).values
    columns: list[dict[str, Any]] = [
        _heading(axis, place, roles) | {"cells": list(map(_as_text, values[:, place].tolist()))}
        for place in _shown_places(axis, roles, table)
    ]
    for text in table.texts:
        role = "covariate" if text.number in roles.covariates else "labels"
        cells = [cell[:_LONGEST_CELL] for cell in text.cells[:_ROWS]]
        columns.append({"number": text.number, "name": text.name, "role": role, "cells": cells})
    names = Counter([*(table.columns or ()), *(text.name for text in table.texts)])
    for column in columns:
        is_unique = column["name"] and names[column["name"]] == 1
        column["term"] = column["name"] if is_unique else str(column["number"])
        column["error"] = table.faults.get(column["number"])
    return sorted(columns, key=lambda column: column["number"])


def _roles_in(selection: Selection, options: PreviewOptions) -> tuple[_Roles, _Roles]:
    """Return the roles along the samples' axis, and along the variables'."""
    covariates = [*selection.among_variables, *(each for each, _ in selection.columns)]
    numbers = {each.number for each in covariates if each.in_data}
    data = selection.data
    return (
        _Roles("sample", data.samples.numbers, set(), None),
        _Roles("variable", data.variables.numbers, numbers, options.sample_weights),
    )


def _shown_places(columns: Axis, roles: _Roles, table: Table) -> Sequence[int]:
    """Return the places of the columns of numbers to show, in the file's order."""
    places = np.arange(len(columns.numbers))
    is_other = ~np.isin(columns.numbers, roles.used)
    is_other |= np.isin(columns.numbers, [*roles.covariates, *table.faults])
    is_between = (places >= _FIRST_COLUMNS) & (places < len(places) - _LAST_COLUMNS)
    others = places[is_between & is_other][:_OTHER_COLUMNS]
    return sorted([*places[~is_between].tolist(), *others.tolist()])


def _heading(axis: Axis, place: int, roles: _Roles) -> dict[str, Any]:
    """Return the number, name and role of the row or column at this place."""
    number, name = int(axis.numbers[place]), axis.names[place] if axis.names else None
    return {"number": number, "name": name, "role": roles.of(number, name)}


def _as_text(value: complex) -> str:
    """Write a cell to seven digits, a whole number in full, and a gap as empty text."""
    if value != value:
        return ""
    is_whole = not value.imag and abs(value) < 1e15 and value.real % 1 == 0
    return str(int(value.real)) if is_whole else f"{value:.7g}"
