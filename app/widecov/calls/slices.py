"""The stacks of a batch, which travel with no labels, so that theirs must be honoured here."""

from typing import Any

import numpy as np

from widecov.calls.containers import is_xarray, unmasked
from widecov.errors import UnusableError
from widecov.vocabulary.arrays import ARRAY_NAMES, ARRAYS, ROW_ARRAYS, SAMPLE_ARRAYS, VARIABLES

_Json = dict[str, Any]


def as_slices(arrays: _Json, options: _Json) -> tuple[_Json, _Json]:
    """Lists of matrices and 3-D DataArrays as plain stacks, in the order of `data`."""
    given: _Json = dict.fromkeys(ARRAY_NAMES) | arrays
    given |= {name: options.get(name) for name, array in ARRAYS.items() if not array.has_keyword}
    given = {name: _stacked(value, name) for name, value in given.items()}
    data, options = given["data"], dict(options)
    is_turned = options.get("layout") == "variables_by_samples"
    names = getattr(data, "index" if is_turned else "columns", None)
    names = None if callable(names) else names  # a list has a method of that name
    if is_xarray(data) and getattr(data, "ndim", 0) in (2, 3):
        samples, variables = data.dims[-2:][:: -1 if is_turned else 1]
        names = data.indexes.get(variables)
    if _is_stack(data):
        _require_time_order(data, samples, options)
        if names is not None and options.get("variables") is None:
            options["variables"] = list(map(str, names))
        for name in (name for name in given if name != "data" and hasattr(given[name], "indexes")):
            if name in SAMPLE_ARRAYS:
                given[name] = _beside_samples(given[name], data, samples, name)
            elif name in ROW_ARRAYS and variables in given[name].dims:
                given[name] = given[name].transpose(..., variables)
    if (told := options.get("variables")) is not None:
        names = told.split(",") if isinstance(told, str) else told
    for name in ARRAY_NAMES:
        if name not in SAMPLE_ARRAYS and _is_stack(given[name]):
            given[name] = _matched(given[name], data, names, name)
    beside = {name: given.pop(name) for name in given.keys() - arrays.keys()}
    return given, options | {name: value for name, value in beside.items() if value is not None}


def _is_stack(value: Any) -> bool:
    return is_xarray(value) and getattr(value, "ndim", 0) == 3


def _stacked(value: Any, name: str) -> Any:
    """A list of matrices as one array, which also spares them a trip through JSON."""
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


def _in_order(array: Any, dim: Any, labels: Any, name: str) -> Any:
    """Along `dim`, if both sides have labels."""
    if labels is None or dim not in array.indexes:
        return array
    places = {str(label): place for place, label in enumerate(array.indexes[dim])}
    if len(places) < array.sizes[dim] or not places.keys() >= set(map(str, labels)):
        raise UnusableError(
            "unmatched_variables",
            f"`{name}` labels its dimension {str(dim)!r}, but not with the labels of `data`, each "
            "once. Match them, or give a plain array to match by position.",
        )
    return array.isel({dim: [places[str(label)] for label in labels]})


def _beside_samples(array: Any, data: Any, samples: Any, name: str) -> Any:
    shared = [dim for dim in (data.dims[0], samples) if dim in array.dims]
    for dim in shared:
        array = _in_order(array, dim, data.indexes.get(dim), name)
    array = array.transpose(*shared, ...)
    return np.asarray(array) if data.dims[0] in shared or array.ndim == 1 else array


def _matched(array: Any, data: Any, names: Any, name: str) -> Any:
    if _is_stack(data) and data.dims[0] in array.dims:
        array = array.transpose(data.dims[0], ...)
        array = _in_order(array, data.dims[0], data.indexes.get(data.dims[0]), name)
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
        own = set(map(str, array.indexes[dim]))
        # A frame's other columns may be dates or labels. If one is a variable, the widths differ.
        wanted = names if names is None or is_xarray(data) else [n for n in names if str(n) in own]
        array = _in_order(array, dim, wanted, name)
    return np.asarray(array)
