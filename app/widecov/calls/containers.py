"""Converting xarray, lazy and masked containers to plain frames and arrays, labels included.

Containers are recognised by their attributes, so that none of their packages is imported.
"""

from typing import Any

import numpy as np

from widecov.errors import UnusableError, listing, quote
from widecov.vocabulary.arrays import ROW_ARRAYS

_Json = dict[str, Any]


def with_labels(arrays: _Json, layout: Any = None) -> _Json:
    """Convert the xarray objects among `arrays` to pandas, or to numpy if they have no labels.

    `points` and `rhs` are transposed if their dimensions' names show that they lie the other way
    from `data`.
    """
    arrays = {name: _dataset_as_array(array, name) for name, array in arrays.items()}
    dims = arrays["data"].dims if is_xarray(arrays.get("data")) else ()
    dims = dims[::-1] if layout == "variables_by_samples" else dims
    return {
        name: _from_xarray(array, dims, name) if is_xarray(array) else array
        for name, array in arrays.items()
    }


def _dataset_as_array(array: Any, name: str) -> Any:
    """Return an xarray Dataset's one matrix, or its series side by side; else the argument."""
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


def _from_xarray(array: Any, dims: tuple[Any, ...], name: str) -> Any:
    """Convert a DataArray to pandas if it is a labelled vector or matrix, and else to numpy.

    `points` and `rhs` are first transposed to match `dims`, the data's sample and variable
    dimensions.
    """
    if array.ndim == 2 == len(dims) and name in ROW_ARRAYS:
        array = array.T if array.dims[0] == dims[1] or array.dims[1] == dims[0] else array
    for dim in array.dims:
        array = _with_index(array, dim)
    if array.ndim not in (1, 2) or not any(dim in array.indexes for dim in array.dims):
        return np.asarray(array)
    if array.ndim == 1:
        return array.to_pandas()
    import pandas as pd  # which xarray has loaded

    axes = map(array.get_index, array.dims)
    return pd.DataFrame(array.values, *axes, copy=False)  # `to_pandas` would copy the numbers


def _with_index(array: Any, dim: Any) -> Any:
    """Return a DataArray indexed along `dim` by its one coordinate of distinct times or names.

    An existing index is kept, unless it holds integers and that coordinate holds times.
    """
    if dim in array.indexes and array[dim].dtype.kind not in "iu":
        return array
    along = [c for c in array.coords.values() if c.dims == (dim,) and c.dtype.kind in "MUO"]
    distinct = [c for c in along if len(set(c.values.tolist())) == c.size]
    chosen = [c for c in distinct if c.dtype.kind == "M" or dim not in array.indexes]
    return array.assign_coords({dim: chosen[0].values}) if len(chosen) == 1 else array


def computed(array: Any) -> Any:
    """Compute a lazy frame or array of polars, Dask or Arrow. Return anything else as it is."""
    for method in ("collect", "compute", "read_all", "to_table"):
        if callable(getattr(type(array), method, None)) and not is_xarray(array):
            return getattr(array, method)()
    return array


def unmasked(rows: Any) -> Any:
    """Return the rows with NaN for each masked cell and each pandas NA."""
    if isinstance(rows, list | tuple) and any(map(np.ma.isMaskedArray, rows)):
        rows = np.ma.stack(rows)
    if isinstance(rows, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(rows), np.nan, rows.data)
    if isinstance(rows, np.ndarray) and rows.dtype == object:
        return np.where(np.vectorize(is_na, otypes=[bool])(rows), np.nan, rows)
    return rows


def is_xarray(array: Any) -> bool:
    """Return whether this is an xarray DataArray or Dataset."""
    return hasattr(type(array), "coords") and hasattr(type(array), "dims")


def is_default_index(index: Any) -> bool:
    """Return whether a pandas index is just 0, 1, …, n − 1, and so labels nothing."""
    return list(index) == list(range(len(index)))


def is_na(value: Any) -> bool:
    """Return whether a value is pandas' NA or NaT."""
    return type(value).__name__ in ("NAType", "NaTType")
