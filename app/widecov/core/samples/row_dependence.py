"""`RowDependence`: which rows of a dataset are copies or combinations of others.

See "Linked rows" in docs/methods.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from widecov.core.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class RowDependence:
    """The ways in which the n rows of a dataset were found to depend on each other.

    A row may duplicate another, or be derived from others, as by interpolation. A lost direction is
    a linear combination of the rows that is zero in every variable, as a regression leaves.
    """

    firsts: Indices  # n: the first of each row's duplicates, or the row itself if it has none
    lost: Array  # n × k: mixtures of the rows, besides the mean, in which the data do not vary
    derived: tuple[int, ...] = ()  # rows that were made from others, as by interpolation
    exact: bool = False  # whether some dependence holds to the last digit
    close: bool = False  # whether some duplicates are within 1% of the rows' usual distance
    ambiguous: int = 0  # directions without variance, whose cause may be the variables instead
    overruled: int = 0  # lost directions that are kept, since `ddof` says that there are none
    classes: int = 0  # tight groups of rows, which may be classes or the replicates of specimens

    @classmethod
    def none(cls, n: int) -> "RowDependence":
        """Return the record of n rows that are all independent."""
        return cls(np.arange(n), np.empty((n, 0)))

    @property
    def distinct(self) -> Indices:
        """The indices of the rows that are left when each group of duplicates keeps its first."""
        return np.flatnonzero(self.firsts == np.arange(len(self.firsts)))

    @property
    def repeats(self) -> Indices:
        """The indices of the rows that duplicate an earlier row."""
        return np.flatnonzero(self.firsts != np.arange(len(self.firsts)))

    @property
    def groups(self) -> Indices:
        """Each row's group of duplicates (n), as an index into `distinct`."""
        return np.searchsorted(self.distinct, self.firsts)

    @property
    def has_duplicates(self) -> bool:
        """Whether any row is a copy or a near replicate of another."""
        return bool(np.count_nonzero(self.firsts - np.arange(len(self.firsts))))

    def only(self, rows: Indices) -> "RowDependence":
        """Return the dependence among just these `rows`, none of which counts as derived."""
        _, first, group = np.unique(self.firsts[rows], return_index=True, return_inverse=True)
        return replace(self, firsts=first[group], lost=self.lost[rows], derived=())
