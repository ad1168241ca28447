"""What to say if a column that holds text is used as numbers."""

import numpy as np

from widecov.errors import quote
from widecov.tables.grids.cells import Kind, parse_complex
from widecov.tables.grids.index_columns import Body, Mask

_FAULTS_DESCRIBED = 4  # each costs a pass over the file


def faults(body: Body, kept: Mask, name: str) -> dict[int, str]:
    """Return, by column number, the error message for each `kept` column that holds text.

    A message is raised only if its column is used as numbers. `name` is the array's.
    """
    wrong = ((body.kinds >= Kind.TEXT) | (body.kinds == Kind.FOREIGN)) & kept
    found: dict[int, str] = {}
    for column in map(int, np.flatnonzero(wrong.any(axis=0))):
        row = int(wrong[:, column].argmax())
        cell = body.cell(row, column) if len(found) < _FAULTS_DESCRIBED else ""
        text = quote(cell) if cell else "text"
        remedy = "list it in `na_values` if it marks a gap, or leave the column out with `exclude`"
        if body.kinds[row, column] == Kind.FOREIGN:
            remedy = "or set `decimal`: its decimal mark differs from that of the other cells"
            if parse_complex(cell) is not None:
                remedy = "which is complex: covariates must be real"
        elif row < 20 and not body.names:
            remedy += (
                ". If the table starts lower, or with a header, set `skip_rows` or header=true"
            )
        found[column + body.first_column] = (
            f"Cells must be numbers, but `{name}` has {text} at row "
            f"{body.row_number(row, column)}, {body.name(column)}. Correct the cell, {remedy}."
        )
    return found
