"""Rows that are copies or combinations of others: finding them, and merging the copies.

Folds and leave-one-out distances trust that a held-out row is new. So twins are merged into one
row, and lost directions are removed as regressors, before any of those is made.
"""

from widecov.core.treatments.dependent_rows.merging import merged, merged_weights, without_derived
from widecov.core.treatments.dependent_rows.search import (
    find_dependence,
    only_a_spectrum_could_tell,
)

__all__ = [
    "find_dependence",
    "merged",
    "merged_weights",
    "only_a_spectrum_could_tell",
    "without_derived",
]
