"""Arrays and options, from the many ways that Python holds them to the few that are read."""

import io
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.calls.covariates import with_covariates

_Json = dict[str, Any]


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def as_parts(
    arrays: _Json, options: _Json
) -> tuple[dict[str, tuple[bytes | NDArray[Any], str]], dict[str, str]]:
    """The arrays packed, and the options as the fields of a form."""
    if not isinstance(weights := options.get("sample_weights"), str | int | None):
        if hasattr(weights, "iloc") and hasattr(weights, "to_frame"):
            weights = _beside(weights, getattr(arrays.get("data"), "index", None))
        arrays, options = arrays | {"sample_weights": weights}, options | {"sample_weights": None}
    arrays, options = with_covariates(arrays, options)
    return {name: pack(a) for name, a in arrays.items() if a is not None}, as_fields(options)


def _beside(weights: Any, index: Any) -> Any:
    """A pandas Series in the order of the data's `index`; or else as a column with its labels."""
    if hasattr(index, "is_unique") and index.is_unique and set(index) == set(weights.index):
        return weights.loc[index].to_numpy(float, na_value=np.nan)
    return weights.to_frame("weight")


def as_fields(options: _Json) -> dict[str, str]:
    """Options as the fields of a form. None is absent."""
    return {key: _as_text(value) for key, value in options.items() if value is not None}


def _as_text(value: Any) -> str:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return json.dumps(value, default=plain)
    return str(value)


def pack(array: Any) -> tuple[bytes | NDArray[Any], str]:
    """Bytes and their media type, or a numpy array as it is. A file goes by its content."""
    if isinstance(array, str | os.PathLike):
        return Path(array).read_bytes(), "application/octet-stream"
    if hasattr(array, "read"):
        content = array.read()
        return content.encode() if isinstance(content, str) else content, "application/octet-stream"
    if hasattr(array, "to_frame") and hasattr(array, "iloc"):
        # A pandas Series is one point, whose index names the variables unless it only counts.
        array = array.to_numpy() if _only_counts(array.index) else array.to_frame().T
    if hasattr(array, "iloc") and (unreal := array.select_dtypes("complex")).size:
        array = unreal.to_numpy()  # which Arrow cannot hold; so that it is refused by name
    if hasattr(array, "columns"):
        return _as_arrow(array), "application/vnd.apache.arrow.stream"
    if hasattr(array, "toarray"):
        array = array.toarray()
    if isinstance(array, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
    if isinstance(array, list | tuple | dict) or np.asarray(array).dtype == object:
        return json.dumps(array, default=plain).encode(), "application/json"
    return np.asarray(array), "application/x-npy"


def _only_counts(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def _as_arrow(frame: Any) -> bytes:
    import pyarrow as pa  # only data frames need it

    if hasattr(frame, "iloc"):
        # Mixed columns go as text, which the server reads, or refuses with the cell's place.
        kinds = {name: "string" for name, dtype in frame.dtypes.items() if dtype == np.object_}
        frame = frame.astype(kinds).rename(columns=str)
        if any(hasattr(dtype, "fill_value") for dtype in frame.dtypes):
            frame = frame.apply(lambda c: c.sparse.to_dense() if hasattr(c, "sparse") else c)
        if frame.columns.is_unique:
            table = pa.Table.from_pandas(frame)
        else:
            table = pa.table([pa.array(c) for _, c in frame.items()], list(map(str, frame.columns)))
    else:
        table = pa.table(frame)
    buffer = io.BytesIO()
    with pa.ipc.new_stream(buffer, table.schema) as writer:
        writer.write_table(table)
    return buffer.getvalue()
