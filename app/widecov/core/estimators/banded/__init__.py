"""The two banded estimators, and the quick search over one's bandwidth."""

from widecov.core.estimators.banded.methods import BandedCovariance, BandedPrecision

__all__ = ["BandedCovariance", "BandedPrecision"]
