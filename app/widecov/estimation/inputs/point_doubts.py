"""What is worth saying of the cells and rows of `points`, as they arrived."""

from dataclasses import replace

import numpy as np

from widecov.core.samples.dataset import Dataset
from widecov.errors import listing
from widecov.estimation.inputs import missing_values
from widecov.tables.grids.cells import are_non_detects
from widecov.tables.table import Table
from widecov.vocabulary.warnings import FileWarning, FitWarning, Notice

_FEWEST_FOR_MARKERS = 8  # points, for one value to stand apart from the others


def found_in(points: Dataset, table: Table) -> list[Notice]:
    points, found = replace(points, notices=()), list[Notice]()
    if len(points.values) >= _FEWEST_FOR_MARKERS:
        found += missing_values.doubt_markers(points).notices
    if points.has_gaps:
        message = (
            f"`points` has gaps at {points.where(np.isnan(points.values))}. Each such point is "
            "scored on its other cells, so its distance is smaller. Its `p_value` allows for that, "
            "as long as the gaps fall at random and not on the variables of one kind."
        )
        found.append(FitWarning.GAPS_IN_POINTS(message))
        if (below := are_non_detects(points.values)).any():
            message = (
                f"`points` has values below a limit of detection at {points.where(below)}. They "
                "were taken as gaps, which forgets that they are small. Better to write a value."
            )
            found.append(FitWarning.NOT_DETECTED(message))
    numbers = table.row_numbers
    if numbers is not None and not table.labels and table.file_rows is None:
        skipped = numbers[:-1][np.diff(numbers) > 1] + 1
        if len(skipped):
            message = (
                f"`points` has no values in row {listing(skipped.tolist())}, so the outputs have "
                "no entry for it and the later ones move up. Label the rows to match them safely."
            )
            found.append(FileWarning.IGNORED_ROWS(message))
    return found
