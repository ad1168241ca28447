"""`Axis`: the numbers and names by which messages refer to the caller's samples or variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from widecov.errors import listing, quote


@dataclass(frozen=True)
class Axis:
    """The samples or the variables of a dataset, by their places and names in what was sent."""

    word: str  # "row" or "column"
    numbers: NDArray[np.intp]  # each entry's place in what was sent, counted from 1
    names: Sequence[str] | None = None
    by_name: bool = False  # messages give names alone, since the table was rearranged

    def label(self, index: int) -> str:
        """Return the text by which a message refers to one entry, such as "column 3"."""
        if self.by_name and self.names:
            return quote(self.names[index])
        place = f"{self.word} {self.numbers[index]}"
        return place if self.names is None else f"{place} ({quote(self.names[index])})"

    def listing(self, chosen: NDArray[np.bool_]) -> str:
        """Return the text by which a message lists the `chosen` entries, or the first few."""
        indices = np.flatnonzero(chosen)
        return listing([self.label(index) for index in indices[:8].tolist()], len(indices))

    def only(self, kept: NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        """Return an axis of just the `kept` entries, given as a mask or as indices."""
        places = np.flatnonzero(kept) if kept.dtype == bool else kept
        names = None if self.names is None else [self.names[place] for place in places.tolist()]
        return replace(self, numbers=self.numbers[kept], names=names)

    def places_of(self, numbers: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the indices of the entries that have these `numbers`, in any order."""
        rising = np.argsort(self.numbers)
        return rising[np.searchsorted(self.numbers, numbers, sorter=rising)]

    def of_parts(self) -> "Axis":
        """Return the axis with each entry twice, for a complex one's real and imaginary parts."""
        return _OfParts(**vars(self.only(np.arange(len(self.numbers)).repeat(2))))


class _OfParts(Axis):
    """The labels of complex variables or samples, each held twice but listed once in messages."""

    def listing(self, chosen: NDArray[np.bool_]) -> str:
        """Return the text by which a message lists the `chosen` entries, each complex one once."""
        places = np.flatnonzero(chosen)
        firsts = places[np.unique(self.numbers[places], return_index=True)[1]]
        return super().listing(np.isin(np.arange(len(chosen)), firsts))
