"""Warning a caller through Python's `warnings`, at the line of their own code."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any


def warn_caller(text: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the first frame outside widecov, however deep the call has gone."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("widecov."):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, category, stacklevel=level)


def without_format(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a call's options without `format`, and warn the caller if that was given."""
    own = dict(options)
    if own.pop("format", None) is not None:
        warn_caller(
            "`format` is ignored: in Python the results are always numpy arrays, and the format "
            "of an input file is found from its content. To write a file, use the result's "
            "frame(name).to_csv(path), or numpy.save."
        )
    return own
