"""Encoding a Python call's arrays and options as the parts and text fields of a form.

The client sends that form to a server. The library hands it to the same readers in this process, so
both accept and refuse the same things.
"""

import datetime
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

from widecov.calls.containers import computed, is_default_index, is_na, unmasked, with_labels
from widecov.calls.frames import as_frame
from widecov.errors import UnusableError, WidecovError, unreadable_file
from widecov.formats.base import Frame, are_column_names, format_complex
from widecov.vocabulary.arrays import ARRAYS, ARRAYS_OR_COLUMNS, VARIABLE_ARRAYS

_Json = dict[str, Any]
_Part = tuple[bytes | NDArray[Any] | Frame, str]  # an array's content, and its media type

_NPY = "application/x-npy"
_ARRAYS_AMONG_OPTIONS = tuple(name for name, array in ARRAYS.items() if not array.has_keyword)
_ANNOTATED_ARRAY = {"covariates": "data", "point_covariates": "points"}


def as_parts(arrays: _Json, options: _Json) -> tuple[dict[str, _Part], dict[str, str]]:
    """Return each array's content and media type, and each option as text, for a form.

    An option whose value is an array, as `sample_weights` may be, moves among the arrays.
    """
    arrays = {name: array for name, array in arrays.items() if array is not None}
    are_plain = all(type(a) is np.ndarray and a.dtype.kind in "fc" for a in arrays.values())
    if are_plain and options.keys().isdisjoint(_ARRAYS_AMONG_OPTIONS):
        return {name: (array, _NPY) for name, array in arrays.items()}, as_fields(options)
    arrays, options = _computed_and_labelled(arrays, options)
    if not isinstance(weights := options.get("sample_weights"), str | int | None):
        if hasattr(weights, "iloc") and hasattr(weights, "to_frame"):
            with _errors_naming("sample_weights", weights):
                weights = _aligned_weights(weights, getattr(arrays.get("data"), "index", None))
        arrays, options = arrays | {"sample_weights": weights}, options | {"sample_weights": None}
    with _errors_naming("covariates", options.get("covariates")):
        arrays, options = _with_covariates(arrays, options)
    # Any other declared array is sent as it is.
    for name in options.keys() & {*_ARRAYS_AMONG_OPTIONS} - {*ARRAYS_OR_COLUMNS}:
        arrays[name] = options.pop(name)
    parts = {}
    for name, array in arrays.items():
        if array is not None:
            with _errors_naming(name, array):
                own = _as_columns(array, None, name) if name in VARIABLE_ARRAYS else array
                parts[name] = _encode_array(own)
    return parts, as_fields(options)


def as_fields(options: _Json) -> dict[str, str]:
    """Return the options as text fields, with lists in JSON. An option that is None is left out."""
    return {key: _as_text(key, value) for key, value in options.items() if value is not None}


def _as_text(name: str, value: Any) -> str:
    """Return an option's value as a form's text: JSON for a collection, and else its `str`."""
    if not isinstance(value, str) and isinstance(value, Iterable):
        with _errors_naming(name, value):
            return json.dumps(value, default=to_json_value)
    return str(value)


@contextmanager
def _errors_naming(name: str, value: Any) -> Iterator[None]:
    """Turn whatever another package raises on an argument into a refusal that names it."""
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


def _computed_and_labelled(arrays: _Json, options: _Json) -> tuple[_Json, _Json]:
    """Return the arguments with lazy arrays computed, and xarray objects converted to pandas."""
    given = arrays | {name: options[name] for name in _ARRAYS_AMONG_OPTIONS if name in options}
    for name, value in given.items():
        with _errors_naming(name, value):
            given[name] = computed(value)
    with _errors_naming("data", arrays.get("data")):
        given = with_labels(given, options.get("layout"))
    return {name: given.pop(name) for name in arrays}, options | given


def _aligned_weights(weights: Any, index: Any) -> Any:
    """Return a pandas Series of weights as an array in the order of the data's `index`.

    If their labels differ, return it as a labelled column, for the reader to match or refuse.
    """
    if hasattr(index, "is_unique") and index.is_unique and set(index) == set(weights.index):
        return weights.loc[index].to_numpy(float, na_value=np.nan)
    return weights.to_frame("weight")


def _with_covariates(arrays: _Json, options: _Json) -> tuple[_Json, _Json]:
    """Move covariates that are arrays, and not column names, from the options to the arrays.

    Their categorical columns, such as a pandas Categorical, are added to the option `categorical`.
    """
    arrays, options = dict(arrays), dict(options)
    given, factors = options.get("covariates"), []
    if (names := _as_names(given)) is not None:
        options["covariates"] = given if isinstance(given, str) else names
        factors = _categorical_columns(arrays.get("data"), among=names)
    for name, rows in _ANNOTATED_ARRAY.items():
        if options.get(name) is not None and (names is None or name != "covariates"):
            arrays[name] = _as_columns(options.pop(name), arrays.get(rows))
    if "covariates" in arrays:
        is_bare = hasattr(given, "categories")
        factors = ["1"] if is_bare else _categorical_columns(arrays["covariates"])
    if factors:
        options["categorical"] = [*(_as_names(options.get("categorical")) or ()), *factors]
    return arrays, options


def _as_names(given: Any) -> list[str] | None:
    """Return an argument as a list of column names, or None if it is an array of values."""
    if isinstance(given, str | int):
        return [name.strip() for name in str(given).split(",")]
    is_list = isinstance(given, list | tuple) or (
        getattr(given, "ndim", 0) == 1 and not hasattr(given, "iloc")
    )
    if is_list and are_column_names(list(given)):
        return list(map(str, given))
    return None


def _categorical_columns(frame: Any, among: list[str] | None = None) -> list[str]:
    """Return the names of a pandas frame's categorical columns, or of those `among` some.

    Repeated text counts too, so that "5%" stays a level and is not read as a number.
    """
    if not hasattr(frame, "select_dtypes"):
        return []
    if among is not None:
        frame = frame.loc[:, [str(name) in among for name in frame.columns]]
    return [
        str(name)
        for name, column in frame.items()
        if hasattr(column, "cat")
        or (column.dtype.kind in "OT" and _looks_like_levels(column.dropna()))
    ]


def _looks_like_levels(cells: Any) -> bool:
    """Return whether the cells are text that repeats, as a factor's levels do and labels do not."""
    return all(isinstance(cell, str) for cell in cells) and 2 * cells.nunique() <= len(cells)


def _as_columns(table: Any, rows: Any, name: str = "covariate") -> Any:
    """Return covariates or exposures in a form that is read as columns; a Series is one column.

    They are put in the order of `rows`, the data that they describe, if both have the same pandas
    index. A column that has no name is given this `name`.
    """
    if hasattr(table, "dictionary_encode"):  # one Arrow array, which may hold categories
        import pyarrow as pa

        return pa.table({name: table})
    if not hasattr(table, "iloc"):
        is_text = isinstance(table, np.ndarray) and table.dtype.kind in "US"
        if hasattr(table, "categories") and name in VARIABLE_ARRAYS:  # which must stay text
            return [None if code < 0 else f"group {code}" for code in table.codes.tolist()]
        if is_text or hasattr(table, "categories"):
            return (table.astype(str) if is_text else table).tolist()
        return table.to_frame() if hasattr(table, "to_frame") else table
    if table.ndim == 1:
        table = table.to_frame(name if table.name is None else table.name)
    index: Any = getattr(rows, "index", None)
    if hasattr(index, "is_unique") and index.is_unique and set(index) == set(table.index):
        return table.loc[index]
    return table


def _encode_array(array: Any) -> _Part:
    """Return an array's content and its media type. A numpy array or a frame is not yet encoded.

    A file gets no specific type, so that its content decides its format.
    """
    if isinstance(array, str | os.PathLike):
        return Path(array).read_bytes(), "application/octet-stream"
    if hasattr(array, "iloc") and array.ndim == 1:
        # A pandas Series is one point, whose index names the variables unless it only counts.
        array = array.to_numpy() if is_default_index(array.index) else array.to_frame().T
    if hasattr(array, "columns"):  # before `read`, which may be the name of a frame's column
        return as_frame(array), "application/vnd.apache.arrow.stream"
    if hasattr(array, "read"):
        content = array.read()
        return content.encode() if isinstance(content, str) else content, "application/octet-stream"
    if hasattr(array, "toarray"):
        array = array.toarray()
    if isinstance(array, np.ma.MaskedArray):
        array = unmasked(array)
    if isinstance(array, list | tuple | dict) or np.asarray(array).dtype == object:
        return json.dumps(array, default=_json_value_with_labels).encode(), "application/json"
    return np.asarray(array), _NPY


def to_json_value(value: Any) -> Any:
    """Convert a value that `json` cannot write, such as a numpy array, a date or pandas' NA."""
    if is_na(value):
        return None
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if isinstance(value, complex):
        return format_complex(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _json_value_with_labels(value: Any) -> Any:
    """Convert as `to_json_value` does, but make a labelled Series a record.

    A Series in a list or a dict is then matched by its index, as a row of a frame would be.
    """
    value = with_labels({"row": value})["row"]
    is_series = hasattr(value, "iloc") and value.ndim == 1
    if is_series and value.index.is_unique and not is_default_index(value.index):
        return dict(zip(map(str, value.index), value.tolist(), strict=True))
    if isinstance(value, set | frozenset | bytes):
        raise TypeError(f"a {type(value).__name__} is no row of numbers")
    return to_json_value(value)
