"""How the rows of a dataset depend on each other."""

from dataclasses import dataclass, replace

import numpy as np

from widecov.core.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class RowDependence:
    firsts: Indices  # n: the first of each row's twins, which is the row itself if it has none
    lost: Array  # n × k: mixtures of the rows, besides the mean, in which the data do not vary
    derived: tuple[int, ...] = ()  # rows that were made from others, as by interpolation
    exact: bool = False  # some link holds to the last digit
    close: bool = False  # some twins are within 1% of the usual distance between rows
    doubted: int = 0  # directions without variance, for which the variables may be to blame
    overruled: int = 0  # lost directions that are kept, since `ddof` says that there are none
    classes: int = 0  # tight groups of rows, which may be classes or the replicates of specimens

    @classmethod
    def none(cls, n: int) -> "RowDependence":
        return cls(np.arange(n), np.empty((n, 0)))

    @property
    def distinct(self) -> Indices:
        """The rows that are the first of their twins."""
        return np.flatnonzero(self.firsts == np.arange(len(self.firsts)))

    @property
    def repeats(self) -> Indices:
        """The other rows."""
        return np.flatnonzero(self.firsts != np.arange(len(self.firsts)))

    @property
    def groups(self) -> Indices:
        """n: each row's place among the distinct ones."""
        return np.searchsorted(self.distinct, self.firsts)

    @property
    def has_duplicates(self) -> bool:
        return bool(np.count_nonzero(self.firsts - np.arange(len(self.firsts))))

    def only(self, rows: Indices) -> "RowDependence":
        _, first, group = np.unique(self.firsts[rows], return_index=True, return_inverse=True)
        return replace(self, firsts=first[group], lost=self.lost[rows], derived=())
