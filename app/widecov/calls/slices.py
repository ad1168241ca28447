"""Preparing the three-dimensional arrays of a batch, which hold one slice for each problem.

Such stacks are sent without labels, so any labels that they have are matched here.
"""

import itertools
from typing import Any

import numpy as np

from widecov.calls.containers import is_xarray, unmasked
from widecov.errors import UnusableError
from widecov.tables.labels import UNPAIRED, find_labels
from widecov.vocabulary.arrays import ARRAY_NAMES, ARRAYS, ROW_ARRAYS, SAMPLE_ARRAYS, VARIABLES

_Json = dict[str, Any]


def as_slices(arrays: _Json, options: _Json) -> tuple[_Json, _Json]:
    """Return a batch's arrays and options, with each stack ordered to match `data`.

    Lists of matrices become 3-D arrays, and a DataArray's names become the option `variables`.
    """
    given: _Json = dict.fromkeys(ARRAY_NAMES) | arrays
    given |= {name: options.get(name) for name, array in ARRAYS.items() if not array.has_keyword}
    given = {name: _stacked(value, name) for name, value in given.items()}
    data, options = given["data"], dict(options)
    is_transposed = options.get("layout") == "variables_by_samples"
    names = getattr(data, "index" if is_transposed else "columns", None)
    names = None if callable(names) else names  # a list has a method of that name
    if is_xarray(data) and getattr(data, "ndim", 0) in (2, 3):
        samples, variables = data.dims[-2:][:: -1 if is_transposed else 1]
        names = data.indexes.get(variables)
    if _is_stack(data):
        _require_time_order(data, samples, options)
        if names is not None and options.get("variables") is None:
            options["variables"] = list(map(str, names))
        for name in (name for name in given if name != "data" and hasattr(given[name], "indexes")):
            if name in SAMPLE_ARRAYS:
                given[name] = _aligned_with_samples(given[name], data, samples, name)
            elif name in ROW_ARRAYS and variables in given[name].dims:
                given[name] = given[name].transpose(..., variables)
    if (given_names := options.get("variables")) is not None:
        names = given_names.split(",") if isinstance(given_names, str) else given_names
    for name in ARRAY_NAMES:
        if name not in SAMPLE_ARRAYS and _is_stack(given[name]):
            given[name] = _aligned_with_variables(given[name], data, names, name)
    beside = {name: given.pop(name) for name in given.keys() - arrays.keys()}
    return given, options | {name: value for name, value in beside.items() if value is not None}


def _is_stack(value: Any) -> bool:
    """Return whether a value is a three-dimensional xarray DataArray."""
    return is_xarray(value) and getattr(value, "ndim", 0) == 3


def _stacked(value: Any, name: str) -> Any:
    """Stack a list of plain matrices into one array, which also spares them a trip through JSON."""
    if not (isinstance(value, list | tuple) and value):
        return value
    if not all(len(getattr(each, "shape", ())) == 2 for each in value):
        return value
    has_labels = any(hasattr(each, "columns") or getattr(each, "indexes", ()) for each in value)
    if has_labels or len({each.shape for each in value}) > 1:
        raise UnusableError(
            "invalid_shape",
            f"`{name}` is a list of labelled tables, or of arrays that differ in shape. Give plain "
            "arrays of one shape, or one DataArray; or for `data`, one frame with a column of "
            "labels, and name that in `by`.",
        )
    return np.stack([unmasked(each) for each in value])


def _require_time_order(data: Any, samples: Any, options: _Json) -> None:
    """Refuse a 3-D DataArray whose samples are not oldest first, if the options need that."""
    takes_changes = options.get("transform") not in (None, "none", "log", "clr")
    follows_time = options.get("half_life") or takes_changes
    for name, times in data.coords.items() if follows_time else ():
        is_time = times.dtype.kind in "Mm" and samples in times.dims
        if is_time and (times.diff(samples).values < np.timedelta64(0, "s")).any():
            raise UnusableError(
                "invalid_option",
                f"The samples of `data` are not oldest first, as `half_life` and `transform` need. "
                f"Sort them, as by data.sortby({name!r}).",
            )


def _reordered(array: Any, dim: Any, labels: Any, name: str) -> Any:
    """Put a DataArray in the order of `labels` along `dim`, if both sides have labels."""
    if labels is None or dim not in array.indexes:
        return array
    places = find_labels(list(map(str, labels)), list(map(str, array.indexes[dim])))
    if UNPAIRED in places:
        raise UnusableError(
            "unmatched_variables",
            f"`{name}` labels its dimension {str(dim)!r}, but not with the labels of `data`, each "
            "once. Match them, or give a plain array to match by position.",
        )
    return array.isel({dim: places})


def _aligned_with_samples(array: Any, data: Any, samples: Any, name: str) -> Any:
    """Order a DataArray of weights or covariates by the problems and the samples of `data`."""
    shared = [dim for dim in (data.dims[0], samples) if dim in array.dims]
    for dim in shared:
        array = _reordered(array, dim, data.indexes.get(dim), name)
    array = array.transpose(*shared, ...)
    return np.asarray(array) if data.dims[0] in shared or array.ndim == 1 else array


def _aligned_with_variables(array: Any, data: Any, names: Any, name: str) -> Any:
    """Return a 3-D DataArray as numpy, in the order of the problems and variables of `data`."""
    if _is_stack(data) and data.dims[0] in array.dims:
        array = array.transpose(data.dims[0], ...)
        array = _reordered(array, data.dims[0], data.indexes.get(data.dims[0]), name)
    along = [
        dim
        for dim, axis in zip(array.dims[1:], ARRAYS[name].axes, strict=True)
        if axis == VARIABLES
    ]
    for dim in (dim for dim in along if dim in array.indexes):
        if names is None and not (isinstance(data, np.ndarray) or is_xarray(data)):
            raise UnusableError(
                "unmatched_variables",
                f"`{name}` is a stack with names, which are matched only to a frame or a DataArray "
                "as `data`. Give one, or give a plain array to match by position.",
            )
        wanted = names
        # A frame's other columns may be dates or labels. If one is a variable, the widths differ.
        if names is not None and not is_xarray(data):
            places = find_labels(list(map(str, names)), list(map(str, array.indexes[dim])))
            wanted = list(itertools.compress(names, places != UNPAIRED))
        array = _reordered(array, dim, wanted, name)
    return np.asarray(array)
