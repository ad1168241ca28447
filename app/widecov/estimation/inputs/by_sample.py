"""Matching the rows of a table beside `data`, such as its weights, to the samples."""

from collections.abc import Sequence

import numpy as np

from widecov.core.linalg import Indices
from widecov.errors import UnusableError, listing, quote
from widecov.tables.labels import (
    UNPAIRED,
    find_labels,
    only_count,
    paired_by_position_warning,
    share_a_label,
)
from widecov.vocabulary.arrays import POINT_COVARIATES, WEIGHTS
from widecov.vocabulary.warnings import Notice


def order_of_samples(
    own: Sequence[str] | None,
    labels: Sequence[str] | None,
    n: int,
    count: int,
    array: str,
    spare: int | None = None,
) -> tuple[Indices, list[Notice]]:
    """Return, for each of n samples, the place of its row among another array's `count`.

    Rows are matched by label if the array has labels of its `own` and the samples have `labels`.
    Otherwise they go by position, with a warning if there are labels that disagree. If the rows are
    one fewer, the `spare` sample, which a transform uses up, borrows the first row.
    """
    order, notices = np.arange(count), list[Notice]()
    if labels and count < n:
        labels = [label for sample, label in enumerate(labels) if sample != spare]
    if own and labels:
        places = find_labels(labels, own)
        if (places != UNPAIRED).all():
            order = places
        elif share_a_label(own, labels):
            raise _partly_matched(own, labels, places, array)
        elif not (only_count(own) or only_count(labels)):
            rows = "`points`" if array == POINT_COVARIATES else "the samples"
            notices.append(paired_by_position_warning(own, labels, f"`{array}`", rows))
    return np.insert(order, spare or 0, order[0]) if count < n else order, notices


def _partly_matched(
    own: Sequence[str], labels: Sequence[str], places: Indices, array: str
) -> UnusableError:
    """Return the error for an array whose `own` labels are only some of the samples' `labels`."""
    present = set(own)
    unpaired = (labels[row] for row in np.flatnonzero(places == UNPAIRED).tolist())
    absent = [quote(label) for label in unpaired if label not in present]
    fault = f"it lacks {listing(absent)}" if absent else "some repeat"
    return UnusableError(
        "invalid_weights" if array == WEIGHTS else "unmatched_variables",
        f"`{array}` has labels, and they are not those of the samples: {fault}. "
        "Match or omit them.",
    )
