"""Matching the rows of a table beside `data`, such as its weights, to the samples."""

import itertools
from collections.abc import Sequence

import numpy as np

from widecov.core.linalg import Indices
from widecov.errors import UnusableError, listing, quote
from widecov.tables.timeline import Timeline


def order_of_samples(
    own: Sequence[str] | None,
    labels: Sequence[str] | None,
    n: int,
    count: int,
    array: str,
    spare: int | None = None,
) -> Indices:
    """Return, for each of n samples, the place of its row among another array's `count`.

    Rows are matched by label if the array has labels of its `own` and the samples have `labels`,
    and otherwise by position. If the rows are one fewer, the `spare` sample, which a transform uses
    up, borrows the first row.
    """
    order = np.arange(count)
    if labels and count < n:
        labels = [label for sample, label in enumerate(labels) if sample != spare]
    if own and labels and not set(own) & set(labels):
        own = _respelt(own, labels)
    if own and labels and list(own) != list(labels) and set(own) & set(labels):
        place = {label: index for index, label in enumerate(own)}
        if len(place) < len(own) or place.keys() != set(labels):
            absent = [quote(label) for label in labels if label not in place]
            fault = f"it lacks {listing(absent)}" if absent else "some repeat"
            raise UnusableError(
                "invalid_weights" if array == "sample_weights" else "unmatched_variables",
                f"`{array}` has labels, and they are not those of the samples: {fault}. "
                "Match or omit them.",
            )
        order = np.array([place[label] for label in labels])
    return np.insert(order, spare or 0, order[0]) if count < n else order


def _respelt(own: Sequence[str], labels: Sequence[str]) -> Sequence[str]:
    """Rewrite the dates in `own` as `labels` spell them, where both have the same dates."""
    ours, theirs = Timeline.of(own), Timeline.of(labels)
    if not (ours and theirs and ours.has_years and theirs.has_years):
        return own
    ways = itertools.product(ours.readings, theirs.readings)
    mine, others = max(ways, key=lambda pair: np.count_nonzero(np.isin(*pair)))
    spellings = dict(zip(others.tolist(), labels, strict=True))
    return [spellings.get(moment, label) for moment, label in zip(mine.tolist(), own, strict=True)]
