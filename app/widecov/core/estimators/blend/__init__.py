"""`blend`: a weighted sum of several models' Cholesky factors."""

from widecov.core.estimators.blend.method import Blend

__all__ = ["Blend"]
