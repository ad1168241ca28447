"""How messages refer to the caller's samples and variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from widecov.errors import listing, quote


@dataclass(frozen=True)
class Axis:
    """The samples or the variables, by where they stood in what the caller sent."""

    word: str  # "row" or "column"
    numbers: NDArray[np.intp]  # counted from 1
    names: Sequence[str] | None = None
    by_name: bool = False  # because the table was rearranged, and its numbers are not the file's

    def one(self, index: int) -> str:
        if self.by_name and self.names:
            return quote(self.names[index])
        place = f"{self.word} {self.numbers[index]}"
        return place if self.names is None else f"{place} ({quote(self.names[index])})"

    def several(self, chosen: NDArray[np.bool_]) -> str:
        indices = np.flatnonzero(chosen)
        return listing([self.one(index) for index in indices[:8].tolist()], len(indices))

    def only(self, kept: NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        places = np.flatnonzero(kept) if kept.dtype == bool else kept
        names = None if self.names is None else [self.names[place] for place in places.tolist()]
        return replace(self, numbers=self.numbers[kept], names=names)

    def places_of(self, numbers: NDArray[np.intp]) -> NDArray[np.intp]:
        """Of some of its own `numbers`, which need not be in order."""
        rising = np.argsort(self.numbers)
        return rising[np.searchsorted(self.numbers, numbers, sorter=rising)]

    def of_parts(self) -> "Axis":
        """With each entry twice, for the two parts of a complex one."""
        return _OfParts(**vars(self.only(np.arange(len(self.numbers)).repeat(2))))


class _OfParts(Axis):
    def several(self, chosen: NDArray[np.bool_]) -> str:
        """Names each only once."""
        places = np.flatnonzero(chosen)
        firsts = places[np.unique(self.numbers[places], return_index=True)[1]]
        return super().several(np.isin(np.arange(len(chosen)), firsts))


def cells(
    mask: NDArray[np.bool_], samples: Axis, variables: Axis, file_rows: NDArray[np.int32] | None
) -> str:
    """The first few cells where `mask` (n × p) holds."""
    found: list[str] = []
    for sample in np.flatnonzero(mask.any(axis=1))[:4]:
        for variable in np.flatnonzero(mask[sample])[: 4 - len(found)]:
            places = [samples.one(int(sample)), variables.one(int(variable))]
            place = ", ".join(places if samples.word == "row" else places[::-1])
            if file_rows is not None:
                row = file_rows[sample, variable]
                place = f"row {row} ({place})" if row else f"{place} (which has no row)"
            found.append(place)
    more = int(np.count_nonzero(mask)) - len(found)
    return "; ".join(found) + (f" and {more:,} more" if more else "")
