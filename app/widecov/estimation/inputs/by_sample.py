"""Matching the rows of a table beside `data`, such as its weights, to the samples."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from widecov.core.linalg import Indices
from widecov.errors import UnusableError, listing, quote
from widecov.tables.labels import (
    UNPAIRED,
    are_row_numbers,
    find_labels,
    only_count,
    paired_by_position_warning,
    share_a_label,
)
from widecov.tables.table import Table
from widecov.tables.timeline import Timeline
from widecov.vocabulary.arrays import COVARIATES, WEIGHTS
from widecov.vocabulary.warnings import FileWarning, Notice

Key = Sequence[str]  # a text for each row of a table, which tells the rows apart


def keys_of(labels: Sequence[str] | None, table: Table | None = None) -> list[Key]:
    """Return the ways to tell rows apart: by their labels, or by a table's other columns of text.

    Columns that repeat, as a year and a month do, are also tried joined together.
    """
    columns = [*filter(None, [labels]), *(text.cells for text in (table.texts if table else ()))]
    groups = (own for size in (2, 3) for own in itertools.combinations(columns[:4], size))
    parts = [own for own in groups if not any(map(is_key, own[:-1]))]
    joined = (list(map(" ".join, zip(*own, strict=True))) for own in parts)
    return list(filter(is_key, [*columns, *joined]))


def is_key(cells: Sequence[str]) -> bool:
    """Tell whether there are cells, and no two are the same."""
    return 0 < len(cells) == len(set(cells))


@dataclass(frozen=True)
class DescribedRows:
    """The samples, or the points, for each of which another array has a row."""

    labels: Sequence[str] | None  # of all that were sent
    keys: list[Key]  # likewise
    sent: int
    kept: Indices  # the places of those that `include` and `exclude` have left
    spare: int | None = None  # the place of one that a transform uses up, and that needs no row
    name: str = "the samples"

    @property
    def usual_counts(self) -> tuple[int, int]:
        """How many rows an array has if it has one for each that was sent, but for any spare."""
        return self.sent, self.sent - (self.spare is not None)

    def order_of(
        self, array: str, count: int, labels: Sequence[str] | None, keys: Sequence[Key]
    ) -> tuple[Indices, Key | None, list[Notice]]:
        """Return the row of an array for each kept sample, the key that paired them, and warnings.

        The array has `count` rows, with these `labels` and `keys`. If no key pairs with one of the
        samples', the rows go by position, with a warning if both sides have labels.
        """
        # Two tables have the same row numbers whatever their order, so those show nothing.
        pairs = [p for p in itertools.product(keys, self.keys) if not all(map(are_row_numbers, p))]
        for own, key in pairs:
            if (order := self._by_label(own, key)) is not None:
                return order, own, self._surplus_warnings(array, own, order)
        places = self._described_by_position(array, count, pairs)
        notices = self._position_warnings(array, places, labels, keys)
        rows = places.searchsorted(self.kept)  # so the spare sample borrows its neighbour's
        return np.minimum(rows, count - 1), None, notices

    def pairs_with(self, own: Key) -> bool:
        """Tell whether every kept sample has a pair in this key."""
        return any(self._by_label(own, key) is not None for key in self.keys)

    def _by_label(self, own: Key, key: Key) -> Indices | None:
        """Return the place in `own` of each kept sample's `key`, or None unless all have one."""
        attempts = [self.kept]
        if 0 < len(needed := self.kept[self.kept != self.spare]) < len(self.kept):
            attempts.append(needed)
        for places in attempts:
            found = find_labels([key[place] for place in places.tolist()], own)
            if UNPAIRED not in found and (len(own) in self.usual_counts or _is_a_part(own, found)):
                return found[np.minimum(places.searchsorted(self.kept), len(found) - 1)]
        return None

    def _surplus_warnings(self, array: str, own: Key, order: Indices) -> list[Notice]:
        """Warn of the rows of an array that no sample was paired with."""
        if len(own) in self.usual_counts or not len(left := np.delete(range(len(own)), order)):
            return []
        shown = listing([quote(own[row]) for row in left[:8].tolist()], len(left))
        message = f"These rows of `{array}` are not among {self.name}, and were left out: {shown}."
        return [FileWarning.IGNORED_ROWS(message)]

    def _described_by_position(
        self, array: str, count: int, pairs: Sequence[tuple[Key, Key]]
    ) -> Indices:
        """Return which samples an array's `count` rows describe in order, or refuse the count."""
        if count in self.usual_counts:
            return np.delete(np.arange(self.sent), [self.spare or 0] * (count < self.sent))
        if count == len(self.kept):
            return self.kept
        n, hint = len(self.kept), ""
        if array == COVARIATES:
            hint = " To name columns of `data`, give their names or numbers as text."
        for own, key in pairs[:1]:
            if lacking := _lacking([key[place] for place in self.kept.tolist()], own):
                hint = f" By their labels, it lacks {lacking}."
            elif not are_row_numbers(own):
                hint = " Its dates lie closer together, as days do beside months."
        need = f"have a row for each of the {n:,} rows that it describes; it has"
        if array == WEIGHTS:
            need = f"hold one weight for each of the {n:,} samples in `data`; it holds"
        raise UnusableError("invalid_shape", f"`{array}` must {need} {count:,}.{hint}")

    def _position_warnings(
        self, array: str, places: Indices, labels: Sequence[str] | None, keys: Sequence[Key]
    ) -> list[Notice]:
        """Warn that labelled rows go by position; refuse them if only some labels are the same."""

        def cut(cells: Sequence[str]) -> list[str]:
            return [cells[place] for place in places.tolist()]

        own_ways, ways = _most_telling([*keys, labels]), _most_telling([*self.keys, self.labels])
        if labels and self.labels and list(labels) == (wanted := cut(self.labels)):
            # The same groups or row numbers in the same order, so only a finer key can disagree.
            if any(all(map(are_row_numbers, own)) for own in (keys, self.keys)):
                return []
        elif labels and self.labels and share_a_label(labels, wanted):
            lacking = _lacking(wanted, labels)
            raise UnusableError(
                "invalid_weights" if array == WEIGHTS else "unmatched_variables",
                f"`{array}` has labels, and they are not those of {self.name}: "
                f"{f'it lacks {lacking}' if lacking else 'some repeat'}. Match or omit them.",
            )
        if not (own_ways and ways):
            return []
        return [paired_by_position_warning(own_ways[0], cut(ways[0]), f"`{array}`", self.name)]


def _most_telling(ways: Sequence[Sequence[str] | None]) -> list[Sequence[str]]:
    """Return the lists of labels worth quoting in a warning: no 0, 1, 2…, and 1, 2, 3… last."""
    return sorted((way for way in ways if way and not only_count(way)), key=are_row_numbers)


def _is_a_part(own: Key, found: Indices) -> bool:
    """Tell whether it is safe to use only the rows `found` of a table that has more.

    Not if its labels only count. Nor if many of its dates lie between theirs, since a day's value
    says nothing of the month that ends on it.
    """
    if len(own) == len(found) or (timeline := Timeline.of(own)) is None:
        return len(own) == len(found) or not are_row_numbers(own)
    moments = timeline.moments
    within = (moments >= moments[found].min()) & (moments <= moments[found].max())
    return bool(np.count_nonzero(within) <= 1.5 * len(found))


def _lacking(wanted: Sequence[str], own: Sequence[str]) -> str:
    """List the `wanted` labels that have no pair in `own`, for a message."""
    present, unpaired = set(own), itertools.compress(wanted, find_labels(wanted, own) == UNPAIRED)
    return listing([quote(label) for label in unpaired if label not in present])
