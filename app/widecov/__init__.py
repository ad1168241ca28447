"""Covariance and precision matrices for wide data, which may have fewer samples than variables.

    result = widecov.estimate(returns, method="blend")  # rows are samples
    result.frame("precision")

These run in this process, with no server:

    estimate       one covariance, and whatever follows from it
    estimate_many  one for each slice, window or group of the data
    fit, load      a `Model` to keep, save and use many times
    compare        the methods, ranked on held-out samples
    losses         how far an estimate is from a known covariance

`widecov.client` makes the same calls on a server. `widecov.sklearn` and `widecov.skfolio` have
estimators for those packages, and `widecov.typing` the types of options and results.
Every other module is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from widecov.errors import WidecovError

if TYPE_CHECKING:
    from widecov.library import (
        Comparison,
        Estimate,
        Estimates,
        Model,
        compare,
        estimate,
        estimate_many,
        fit,
        load,
        losses,
    )

__version__ = "0.4.0"
__all__ = [
    "Comparison",
    "Estimate",
    "Estimates",
    "Model",
    "WidecovError",
    "compare",
    "estimate",
    "estimate_many",
    "fit",
    "load",
    "losses",
]


def _from_library(name: str) -> Any:
    """Import the library on first use, so that the client and the commands start without scipy."""
    if name not in __all__:
        raise AttributeError(f"module 'widecov' has no attribute {name!r}")
    return getattr(importlib.import_module("widecov.library"), name)


if not TYPE_CHECKING:  # or a type checker would let any misspelt name pass
    __getattr__ = _from_library


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
