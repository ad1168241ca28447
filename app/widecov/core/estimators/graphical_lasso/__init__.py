"""`graphical_lasso`: a precision with exact zeros."""

from widecov.core.estimators.graphical_lasso.method import GraphicalLasso

__all__ = ["GraphicalLasso"]
