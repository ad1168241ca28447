"""What a caller knows of the variables beside their samples: a prior, coordinates and exposures.

Each array has a row for each variable, so a complex variable has one and not two.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class Prior:
    """A covariance that the caller partly believes, at an overall scale that means nothing."""

    correlations: NDArray[Any]  # p × p, Hermitian and positive semidefinite, with a unit diagonal
    variances: Array  # p, in the caller's units; 0 for a variable of which it knows nothing

    @property
    def is_correlation(self) -> bool:
        """Whether all its variances are the same, so that it may say nothing of the units."""
        known = self.variances[self.variances > 0]
        return bool(np.ptp(known) <= 1e-6 * known.max())

    def only(self, kept: Indices) -> "Prior":
        """Return the prior of the variables at these places, in that order."""
        return Prior(self.correlations[np.ix_(kept, kept)], self.variances[kept])


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Where each variable lies."""

    values: Array  # p × d
    is_spherical: bool = False  # the first two columns are a latitude and a longitude, in degrees

    def only(self, kept: Indices) -> "Coordinates":
        """Return the coordinates of the variables at these places, in that order."""
        return replace(self, values=self.values[kept])


@dataclass(frozen=True, eq=False)
class Exposures:
    """What is known to drive each variable: its loadings on k factors, and g ways to group it."""

    loadings: NDArray[Any]  # p × k, in the caller's units
    groups: Indices  # p × g: in each column, variables with the same number are in one group

    def only(self, kept: Indices) -> "Exposures":
        """Return the exposures of the variables at these places, in that order."""
        return Exposures(self.loadings[kept], self.groups[kept])


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The kinds of knowledge that were sent. Each field has the name of the caller's array."""

    prior: Prior | None = None
    coordinates: Coordinates | None = None
    exposures: Exposures | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the kinds that are present."""
        return tuple(name for name, kind in vars(self).items() if kind)

    def named(self, names: Collection[str]) -> Self:
        """Return just the kinds that have these names."""
        return type(self)(**{name: vars(self)[name] for name in names})

    def only(self, kept: Indices) -> Self:
        """Return what is known of the variables at these places, in that order."""
        return type(self)(**{name: vars(self)[name].only(kept) for name in self.names})


NOTHING_KNOWN = Knowledge()
