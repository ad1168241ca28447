"""Arrays and options, from the many ways that Python holds them to the few that are read."""

import datetime
import io
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.calls.containers import computed, is_na, only_counts, unmasked, with_labels
from widecov.calls.covariates import with_covariates
from widecov.errors import UnusableError, WidecovError, unreadable_file
from widecov.formats.base import complex_text
from widecov.vocabulary.arrays import ARRAYS, ARRAYS_OR_COLUMNS

_Json = dict[str, Any]
_NPY = "application/x-npy"
_AMONG_OPTIONS = tuple(name for name, array in ARRAYS.items() if not array.has_keyword)


def plain(value: Any) -> Any:
    """For JSON, which asks only about what it does not know."""
    if is_na(value):
        return None
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if isinstance(value, complex):
        return complex_text(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _plain_with_labels(value: Any) -> Any:
    """A Series in a list or a dict is matched by its index, as one in a frame would be."""
    value = with_labels({"row": value})["row"]
    is_series = hasattr(value, "iloc") and value.ndim == 1
    if is_series and value.index.is_unique and not only_counts(value.index):
        return dict(zip(map(str, value.index), value.tolist(), strict=True))
    if isinstance(value, set | frozenset | bytes):
        raise TypeError(f"a {type(value).__name__} is no row of numbers")
    return plain(value)


@contextmanager
def _blaming(name: str, value: Any) -> Iterator[None]:
    """Whatever another package raises on an argument becomes a refusal that names it."""
    try:
        yield
    except (WidecovError, MemoryError):
        raise
    except OSError as error:
        raise unreadable_file(name, error) from None
    except Exception as error:
        raise UnusableError(
            "invalid_dtype",
            f"`{name}` cannot be used: it is of type {type(value).__name__}, and reading it raised "
            f"{type(error).__name__}: {str(error)[:200]}. Give an array, a frame or a file's path.",
        ) from error


def as_parts(
    arrays: _Json, options: _Json
) -> tuple[dict[str, tuple[bytes | NDArray[Any], str]], dict[str, str]]:
    """The arrays packed, and the options as the fields of a form."""
    arrays = {name: array for name, array in arrays.items() if array is not None}
    are_plain = all(type(a) is np.ndarray and a.dtype.kind in "fc" for a in arrays.values())
    if are_plain and options.keys().isdisjoint(_AMONG_OPTIONS):
        return {name: (array, _NPY) for name, array in arrays.items()}, as_fields(options)
    arrays, options = _unwrapped(arrays, options)
    if not isinstance(weights := options.get("sample_weights"), str | int | None):
        if hasattr(weights, "iloc") and hasattr(weights, "to_frame"):
            with _blaming("sample_weights", weights):
                weights = _beside(weights, getattr(arrays.get("data"), "index", None))
        arrays, options = arrays | {"sample_weights": weights}, options | {"sample_weights": None}
    with _blaming("covariates", options.get("covariates")):
        arrays, options = with_covariates(arrays, options)
    for name in options.keys() & {*_AMONG_OPTIONS} - {*ARRAYS_OR_COLUMNS}:
        arrays[name] = options.pop(name)
    parts = {}
    for name, array in arrays.items():
        if array is not None:
            with _blaming(name, array):
                parts[name] = pack(array)
    return parts, as_fields(options)


def _unwrapped(arrays: _Json, options: _Json) -> tuple[_Json, _Json]:
    """With nothing lazy, and nothing of xarray's, among the arrays."""
    given = arrays | {name: options[name] for name in _AMONG_OPTIONS if name in options}
    for name, value in given.items():
        with _blaming(name, value):
            given[name] = computed(value)
    with _blaming("data", arrays.get("data")):
        given = with_labels(given, options.get("layout"))
    return {name: given.pop(name) for name in arrays}, options | given


def _beside(weights: Any, index: Any) -> Any:
    """A pandas Series in the order of the data's `index`; or else as a column with its labels."""
    if hasattr(index, "is_unique") and index.is_unique and set(index) == set(weights.index):
        return weights.loc[index].to_numpy(float, na_value=np.nan)
    return weights.to_frame("weight")


def as_fields(options: _Json) -> dict[str, str]:
    """Options as the fields of a form. None is absent."""
    return {key: _as_text(key, value) for key, value in options.items() if value is not None}


def _as_text(name: str, value: Any) -> str:
    if not isinstance(value, str) and isinstance(value, Iterable):
        with _blaming(name, value):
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
        array = array.to_numpy() if only_counts(array.index) else array.to_frame().T
    if hasattr(array, "columns"):
        return _as_arrow(array), "application/vnd.apache.arrow.stream"
    if hasattr(array, "toarray"):
        array = array.toarray()
    if isinstance(array, np.ma.MaskedArray):
        array = unmasked(array)
    if isinstance(array, list | tuple | dict) or np.asarray(array).dtype == object:
        return json.dumps(array, default=_plain_with_labels).encode(), "application/json"
    return np.asarray(array), _NPY


def _as_label(label: Any) -> str:
    """Arrow holds no mixture of types, and no dates of other calendars."""
    return "" if label is None else str(label)


def _holds_ranges(dtype: Any) -> bool:
    """As pandas.cut makes them."""
    return str(getattr(getattr(dtype, "categories", None), "dtype", dtype)).startswith("interval")


def _as_arrow(frame: Any) -> bytes:
    import pyarrow as pa  # only data frames need it

    if hasattr(frame, "iloc"):
        if any(dtype.kind == "c" for dtype in frame.dtypes):  # which Arrow holds only as text
            frame = frame.apply(lambda c: c.map(complex_text) if c.dtype.kind == "c" else c)
        # Mixed columns go as text, which the server reads, or refuses with the cell's place.
        kinds = {name: "string" for name, dtype in frame.dtypes.items() if dtype == np.object_}
        frame = frame.astype(kinds).rename(columns=str)
        if frame.index.dtype == np.object_ and frame.index.nlevels == 1:
            frame = frame.set_axis(frame.index.map(_as_label))
        if ranges := [name for name, dtype in frame.dtypes.items() if _holds_ranges(dtype)]:
            frame = frame.astype(dict.fromkeys(ranges, "string"))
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
