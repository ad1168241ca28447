"""`auto`, with the penalties that it alone uses."""

from widecov.core.estimators.auto.method import Auto

__all__ = ["Auto"]
