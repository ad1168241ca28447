"""The reader leaves out a column that counts the rows, but not one that starts again."""

from collections.abc import Sequence

import numpy as np

from widecov.core.linalg import Indices
from widecov.core.samples.dataset import Dataset
from widecov.vocabulary.warnings import FileWarning, Notice

_SHORTEST_COUNT, _LONGEST_COUNT = 6, 12


def in_runs(data: Dataset, runs: Sequence[Indices], covariates: Sequence[int]) -> list[Notice]:
    """`covariates` are the numbers of the columns that may count if they like."""
    counts = np.zeros(data.values.shape[1], dtype=bool)
    for rows in runs:
        steps = np.diff(data.values[np.sort(rows)[:_LONGEST_COUNT]] * 1.0, axis=0)
        counts |= (steps == 1).all(axis=0) & (len(rows) >= _SHORTEST_COUNT)
    counts &= ~np.isin(data.variables.numbers, covariates)
    if not counts.any():
        return []
    message = (
        f"These count the rows of a problem, but were taken as variables: "
        f"{data.variables.several(counts)}. `exclude` leaves them out, and index=false "
        "silences this."
    )
    return [FileWarning.SUSPECTED_INDEX(message)]
