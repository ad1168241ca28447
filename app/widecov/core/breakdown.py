"""Errors for arithmetic that fails on valid data, which name the step that failed and a remedy."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from widecov.core.linalg import Array
from widecov.errors import UnusableError, WidecovError

# What numpy and scipy raise on meeting NaN or a singular matrix, or on running out of steps.
NUMERICAL_ERRORS = (ArithmeticError, ValueError, RuntimeError)


@contextmanager
def reporting_breakdown(step: str, remedy: str) -> Iterator[None]:
    """Turn a numerical error inside the block into `no_estimate`, naming `step` and `remedy`."""
    try:
        yield
    except WidecovError:
        raise
    except NUMERICAL_ERRORS as error:
        detail = f"{step} broke down on these data ({error}). {remedy}."
        raise UnusableError("no_estimate", detail) from error


def require_no_nan(result: Array) -> Array:
    """Return `result`, or raise FloatingPointError if it holds a NaN.

    For use inside `reporting_breakdown`, on what a step has made from finite numbers.
    """
    if np.isnan(result.min(initial=0)):
        raise FloatingPointError("its own arithmetic gave NaN")
    return result


def require_finite_result(name: str, result: Array | float) -> None:
    """Raise `out_of_range` for the output `name` unless all of `result` is finite."""
    if not (math.isfinite(result) if isinstance(result, float) else np.isfinite(result).all()):
        raise UnusableError(
            "out_of_range",
            f"`{name}` overflows float64 for these data. Bring the units closer to 1 and to each "
            "other, or try method=blend.",
        )
