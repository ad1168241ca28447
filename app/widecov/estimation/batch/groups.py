"""The groups of rows that `by` names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from widecov.core.linalg import Indices
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError
from widecov.estimation.batch.problems import refusal
from widecov.estimation.inputs.covariates import of_samples
from widecov.estimation.inputs.covariates.columns import Covariate, are_lacking
from widecov.estimation.inputs.missing_values import mark_missing
from widecov.estimation.inputs.table_to_dataset import as_sent, numeric_markers, with_names
from widecov.estimation.options.requests import BatchOptions
from widecov.tables.grids.cells import text_of
from widecov.tables.table import Table, real_cells
from widecov.vocabulary.warnings import FitWarning, Notice

_MIDNIGHT = re.compile(r"\d{4}-\d\d-\d\d 00:00:00(\.0+)?")


def column_of(table: Table, options: BatchOptions) -> tuple[Covariate, Any]:
    """The column that `by` names, and its cell for each sample that was sent."""
    if (options.by or "").startswith(("[", "{")) and options.by not in table.ignored:
        raise refusal("`by` takes the name or the number of one column. Put the labels in one")
    data = with_names(as_sent(table, transposed=options.transposed), options.variables)
    texts, numbers = of_samples.named_in(data, table, [options.by or ""], "by")
    if texts:
        return texts[0]
    (column,) = numbers
    if len(data.variables.numbers) < 2:
        raise refusal("`by` names the only variable of `data`. Send the others too")
    if fault := table.faults.get(column.number) if not options.transposed else None:
        raise UnusableError("not_a_number", fault)
    own = Dataset.of(data.values[:, data.variables.numbers == column.number])
    own = Dataset.of(real_cells(own.values, "The column of `by`")) if table.is_complex else own
    cells = mark_missing(own, numeric_markers(options)).values[:, 0]
    if cells.dtype.kind == "f" and np.nanmax(np.abs(cells), initial=0) >= 2**53:
        raise refusal("`by` names numbers too long to be told apart. Send such labels as text")
    return column, cells


def rows_of(
    cells: Any, samples: Axis, options: BatchOptions
) -> tuple[dict[str, Indices], list[Notice]]:
    """Each group's rows under its label, in the order of first appearance."""
    lacking, notices = are_lacking(cells), list[Notice]()
    if lacking.all() or (lacking.any() and options.missing != "drop_samples"):
        raise UnusableError(
            "missing_values",
            f"The column that `by` names has no label for the sample in "
            f"{samples.several(lacking)}. Fill it in, or set missing=drop_samples.",
        )
    if lacking.any():
        message = f"Dropped the samples that are in no group: {samples.several(lacking)}."
        notices.append(FitWarning.MISSING_VALUES(message))
    groups: dict[Any, list[int]] = {}
    keys = cells.tolist() if isinstance(cells, np.ndarray) else cells
    for row in np.flatnonzero(~lacking).tolist():
        groups.setdefault(keys[row], []).append(row)
    labels = as_days(list(map(text_of, groups)))
    return dict(zip(labels, map(np.array, groups.values()), strict=True)), notices


def as_days(labels: Sequence[str]) -> Sequence[str]:
    """Frames hold days as times at midnight."""
    is_days = all(map(_MIDNIGHT.fullmatch, labels))
    return [label[:10] for label in labels] if is_days else labels
