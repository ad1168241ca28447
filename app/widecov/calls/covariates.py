"""`covariates` and `point_covariates`, which Python callers give as names or as arrays."""

from typing import Any

import numpy as np

from widecov.formats.base import names_columns

_Json = dict[str, Any]
_DESCRIBES = {"covariates": "data", "point_covariates": "points"}


def with_covariates(arrays: _Json, options: _Json) -> tuple[_Json, _Json]:
    """Those that are no names move among the arrays. A pandas Categorical is a factor."""
    arrays, options = dict(arrays), dict(options)
    given, factors = options.get("covariates"), []
    if (names := _as_names(given)) is not None:
        options["covariates"] = given if isinstance(given, str) else names
        factors = _categorical_columns(arrays.get("data"), among=names)
    for name, rows in _DESCRIBES.items():
        if options.get(name) is not None and (names is None or name != "covariates"):
            arrays[name] = _as_columns(options.pop(name), arrays.get(rows))
    if "covariates" in arrays:
        is_bare = hasattr(given, "categories")
        factors = ["1"] if is_bare else _categorical_columns(arrays["covariates"])
    if factors:
        options["categorical"] = [*(_as_names(options.get("categorical")) or ()), *factors]
    return arrays, options


def _as_names(given: Any) -> list[str] | None:
    if isinstance(given, str | int):
        return [name.strip() for name in str(given).split(",")]
    is_list = isinstance(given, list | tuple) or (
        getattr(given, "ndim", 0) == 1 and not hasattr(given, "iloc")
    )
    if is_list and names_columns(list(given)):
        return list(map(str, given))
    return None


def _categorical_columns(frame: Any, among: list[str] | None = None) -> list[str]:
    """Text counts too, so that "5%" stays a level and is not read as a number."""
    if not hasattr(frame, "select_dtypes"):
        return []
    if among is not None:
        frame = frame.loc[:, [str(name) in among for name in frame.columns]]
    return [
        str(name)
        for name, column in frame.items()
        if hasattr(column, "cat") or (column.dtype.kind in "OT" and _is_text(column.dropna()))
    ]


def _is_text(cells: Any) -> bool:
    """Of levels, which repeat as labels do not."""
    return all(isinstance(cell, str) for cell in cells) and 2 * cells.nunique() <= len(cells)


def _as_columns(covariates: Any, rows: Any) -> Any:
    """A Series is one covariate, and pandas objects follow the index of their `rows`."""
    if not hasattr(covariates, "iloc"):
        is_text = isinstance(covariates, np.ndarray) and covariates.dtype.kind in "US"
        if is_text or hasattr(covariates, "categories"):
            return (covariates.astype(str) if is_text else covariates).tolist()
        return covariates.to_frame() if hasattr(covariates, "to_frame") else covariates
    if covariates.ndim == 1:
        covariates = covariates.to_frame(
            "covariate" if covariates.name is None else covariates.name
        )
    index: Any = getattr(rows, "index", None)
    if hasattr(index, "is_unique") and index.is_unique and set(index) == set(covariates.index):
        return covariates.loc[index]
    return covariates
