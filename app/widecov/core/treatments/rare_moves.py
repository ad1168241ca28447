"""How little variance a variable that seldom moves can be trusted to have, given the others.

Two binary markers that agree in every row so far may differ in the next. By the rule of succession
a variable that often holds one value may leave it alone once in n + 2 rows.
"""

import numpy as np

from widecov.core.linalg import Array, blocks, spaced
from widecov.core.samples.dataset import Dataset

_HELD_SHARE, _FEWEST_HELD = 0.25, 3
_GLANCE = 48  # rows, among which a value that a quarter of all hold is sure enough to repeat


def floors(data: Dataset) -> Array | None:
    """Each variable's mean squared move from its usual value, over n + 2; 0 if it has none."""
    n, p = data.values.shape
    glance = np.sort(data.values[spaced(n, _GLANCE)], axis=0)
    suspects, found = np.flatnonzero((glance[1:] == glance[:-1]).any(axis=0)), np.zeros(p)
    for block in blocks(len(suspects), 2**18 // n):
        columns = np.sort(data.values[:, suspects[block]].astype(np.float64), axis=0)
        counts = np.count_nonzero(~np.isnan(columns), axis=0)
        # A value that a quarter of the cells hold stands at one of these places once sorted.
        places = (np.arange(1, 8)[:, None] * counts) // 8
        candidates = np.take_along_axis(columns, places, axis=0)
        held = np.array([np.count_nonzero(columns == value, axis=0) for value in candidates])
        usual, held = candidates[held.argmax(axis=0), np.arange(len(counts))], held.max(axis=0)
        squares = np.nansum((columns - usual) ** 2, axis=0) / np.maximum(counts - held, 1)
        found[suspects[block]] = squares * (held >= np.maximum(_HELD_SHARE * counts, _FEWEST_HELD))
    return found / (data.effective_samples + 2) if found.any() else None
