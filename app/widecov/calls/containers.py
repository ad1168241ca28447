"""Other packages' containers as the frames and arrays that are read, with their labels kept."""

from typing import Any

import numpy as np

from widecov.errors import UnusableError, listing, quote
from widecov.vocabulary.arrays import ROW_ARRAYS

_Json = dict[str, Any]


def with_labels(arrays: _Json, layout: Any = None) -> _Json:
    """xarray's objects as pandas'. `points` and `rhs` are turned to suit their dimensions."""
    arrays = {name: _one_array(array, name) for name, array in arrays.items()}
    dims = arrays["data"].dims if is_xarray(arrays.get("data")) else ()
    dims = dims[::-1] if layout == "variables_by_samples" else dims
    return {
        name: _from_xarray(array, dims, name) if is_xarray(array) else array
        for name, array in arrays.items()
    }


def computed(array: Any) -> Any:
    """A lazy frame or array of polars, Dask or Arrow, worked out."""
    for method in ("collect", "compute", "read_all", "to_table"):
        if callable(getattr(type(array), method, None)) and not is_xarray(array):
            return getattr(array, method)()
    return array


def only_counts(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def is_xarray(array: Any) -> bool:
    return hasattr(type(array), "coords") and hasattr(type(array), "dims")


def _one_array(array: Any, name: str) -> Any:
    """Of a Dataset: its one matrix, or its series side by side."""
    if not (is_xarray(array) and hasattr(type(array), "data_vars")):
        return array
    parts = list(array.data_vars.values())
    if len(parts) == 1 and parts[0].ndim > 1:
        return parts[0]
    if len({part.dims for part in parts}) == 1 and parts[0].ndim <= 1:
        if parts[0].ndim and name != "data" and len(parts) == 1:
            return parts[0]
        return array.to_dataarray().T
    shapes = [f"{quote(part.name)} ({', '.join(map(str, part.dims))})" for part in parts]
    raise UnusableError(
        "invalid_shape",
        f"A Dataset must hold one matrix, or series along one dimension, but `{name}` holds "
        f"{listing(shapes) or 'nothing'}. Choose one, as in dataset['NAME'].",
    )


def _labelled(array: Any, dim: Any) -> Any:
    """Times or names may lie along a dimension without being its index."""
    if dim in array.indexes and array[dim].dtype.kind not in "iu":
        return array
    along = [c for c in array.coords.values() if c.dims == (dim,) and c.dtype.kind in "MUO"]
    distinct = [c for c in along if len(set(c.values.tolist())) == c.size]
    chosen = [c for c in distinct if c.dtype.kind == "M" or dim not in array.indexes]
    return array.assign_coords({dim: chosen[0].values}) if len(chosen) == 1 else array


def _from_xarray(array: Any, dims: tuple[Any, ...], name: str) -> Any:
    if array.ndim == 2 == len(dims) and name in ROW_ARRAYS:
        array = array.T if array.dims[0] == dims[1] or array.dims[1] == dims[0] else array
    for dim in array.dims:
        array = _labelled(array, dim)
    if array.ndim not in (1, 2) or not any(dim in array.indexes for dim in array.dims):
        return np.asarray(array)
    return array.to_pandas()


def unmasked(rows: Any) -> Any:
    """With NaN for each masked cell and each pandas NA, for code that knows no other gap."""
    if isinstance(rows, list | tuple) and any(map(np.ma.isMaskedArray, rows)):
        rows = np.ma.stack(rows)
    if isinstance(rows, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(rows), np.nan, rows.data)
    if isinstance(rows, np.ndarray) and rows.dtype == object:
        return np.where(np.vectorize(is_na, otypes=[bool])(rows), np.nan, rows)
    return rows


def is_na(value: Any) -> bool:
    return type(value).__name__ in ("NAType", "NaTType")
