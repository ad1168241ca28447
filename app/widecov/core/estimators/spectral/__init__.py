"""`spectral`, with the random-matrix theory that it alone uses."""

from widecov.core.estimators.spectral.method import Spectral

__all__ = ["Spectral"]
