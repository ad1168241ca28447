"""Taking a pandas, polars or Arrow frame apart, with no work in Python for each column of numbers.

The library reads the resulting `Frame` where it lies, and the client sends it as Arrow. pyarrow is
imported on first use, since only frames need it.
"""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from widecov.errors import quote
from widecov.formats.base import Frame, format_complex

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
# By the name of a type of plain numbers: the relative precision in which it holds them.
_EPSILONS = {
    **dict.fromkeys([*_INTEGERS, "float64"], np.finfo(np.float64).eps),
    **{name: np.finfo(name).eps for name in ("float32", "float16")},
}
_NUMPY_EPSILONS = {np.dtype(name): epsilon for name, epsilon in _EPSILONS.items()}


def as_frame(frame: Any) -> Frame:
    """Wrap a pandas, polars or Arrow frame as a `Frame`, copying its numbers only if need be."""
    import pyarrow as pa

    if hasattr(frame, "iloc"):
        return _from_pandas(frame)
    if hasattr(frame, "get_columns") and frame.width:  # polars
        types = frame.dtypes
        epsilons = {kind: _EPSILONS.get(str(kind).lower()) for kind in set(types)}
        if all(epsilons.values()):
            names, epsilon = frame.columns, _by_column(epsilons, types)
            return Frame(frame.to_arrow, frame.to_numpy(), names, epsilon)
    table = pa.table(frame)
    return Frame(lambda: table)


def write_arrow(file: IO[bytes], frame: Frame) -> None:
    """Write a frame to an open file, as an Arrow stream."""
    import pyarrow as pa

    table = frame.to_arrow()
    with pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table)


def _by_column(epsilons: dict[Any, Any], types: Sequence[Any]) -> NDArray[np.float64]:
    """Return each column's precision, given the columns' `types` and the precision of each type."""
    if len(distinct := {*epsilons.values()}) == 1:
        return np.full(len(types), distinct.pop(), np.float64)
    return np.array([epsilons[kind] for kind in types], np.float64)


def _from_pandas(frame: Any) -> Frame:
    """Take a pandas frame's names, index and numbers out of it, and return them as a `Frame`."""
    columns, types = frame.columns, _column_types(frame)
    if hasattr(columns, "levels"):
        columns = frame.iloc[:0].rename(columns=str).columns
    names = _valid(list(map(str, columns.tolist())))
    index = _index_levels(frame.index, names)
    epsilons = {kind: _NUMPY_EPSILONS.get(kind) for kind in set(types)}
    if not (names and all(epsilons.values())):
        table = _as_arrow(frame, names, types, index)
        return Frame(lambda: table)
    return Frame(
        lambda: _as_arrow(frame, names, types, index),
        frame.to_numpy(),
        names,
        _by_column(epsilons, types),
        index,
    )


def _column_types(frame: Any) -> list[Any]:
    """Return the dtype of each column of a pandas frame."""
    try:  # the public way wraps these in a Series, which takes a tenth as long as a small fit
        return list(frame._mgr.get_dtypes().tolist())
    except AttributeError:
        return list(frame.dtypes)


def _index_levels(index: Any, names: list[str]) -> range | dict[str, Any]:
    """Return a pandas index as `Frame` holds it, each level under a name that no column has."""
    import pyarrow as pa

    if hasattr(index, "step"):
        return range(index.start, index.stop, index.step)
    levels: dict[str, Any] = {}
    for number, name in enumerate(index.names):
        if name is None or str(name) in names or str(name) in levels:
            spares = (f"__index_level_{spare}__" for spare in itertools.count(number))
            name = next(spare for spare in spares if spare not in names and spare not in levels)
        is_alone = index.nlevels == 1
        levels[str(name)] = (
            _lone_level(index) if is_alone else pa.array(index.get_level_values(number))
        )
    _valid([*levels])
    return levels


def _lone_level(level: Any) -> Any:
    """Return a pandas index of one level as a list of text, a numpy array or an Arrow array."""
    import pyarrow as pa

    if (kind := level.dtype) == np.object_:  # Arrow holds no mixed types and no other calendars
        return _valid(["" if label is None else str(label) for label in level.tolist()])
    if (
        isinstance(kind, np.dtype)
        and kind.isnative
        and (kind.kind == "M" or kind in _NUMPY_EPSILONS)
    ):
        return level.values
    return pa.array(level) if kind.type is not str or level.hasnans else _valid(level.tolist())


def _valid(texts: list[str]) -> list[str]:
    """Return the texts, or raise UnicodeEncodeError if one cannot be written as UTF-8."""
    "".join(texts).encode()
    return texts


def _as_arrow(frame: Any, names: list[str], types: list[Any], index: range | dict[str, Any]) -> Any:
    """Convert a pandas frame to an Arrow table, with pandas' own note on its index and categories.

    pyarrow's `from_pandas` would make a Series of each column, which takes far longer than a fit.
    """
    import pyarrow as pa

    places, columns, n = defaultdict[Any, list[int]](list), [None] * len(names), len(frame)
    for place, kind in enumerate(types):
        places[kind].append(place)
    for kind, own in places.items():
        part = frame if len(places) == 1 else frame.iloc[:, own]
        if kind in _NUMPY_EPSILONS:
            cells = pa.array(part.to_numpy().ravel("F"), from_pandas=True)
            arrays = [cells.slice(number * n, n) for number in range(len(own))]
        else:
            arrays = [_other_column(column) for _, column in part.items()]
        for place, array in zip(own, arrays, strict=True):
            columns[place] = array
    categories = (
        names[place]
        for kind, own in places.items()
        if hasattr(kind, "categories") and not _holds_intervals(kind)
        for place in own
    )
    levels = {} if isinstance(index, range) else index
    for level in levels.values():
        columns.append(level if hasattr(level, "type") else pa.array(level, from_pandas=True))
    note = _pandas_note(index, categories)
    return pa.Table.from_arrays(columns, [*names, *levels], metadata={"pandas": note})


def _pandas_note(index: range | dict[str, Any], categories: Iterable[str]) -> str:
    """Return the note in which pandas marks a table's index and its columns of categories."""
    levels: list[Any]
    if isinstance(index, range):
        levels = [{"kind": "range", "start": index.start, "stop": index.stop, "step": index.step}]
    else:
        levels = [*index]
    columns = [{"field_name": name, "pandas_type": "categorical"} for name in categories]
    return json.dumps({"index_columns": levels, "columns": columns})


def _other_column(column: Any) -> Any:
    """Convert a pandas Series that is not plain numbers to an Arrow array.

    What Arrow cannot hold goes as text, which the reader parses or refuses with the cell's place.
    """
    import pyarrow as pa

    column = column.sparse.to_dense() if hasattr(column.dtype, "fill_value") else column
    column = column.map(format_complex) if column.dtype.kind == "c" else column
    if column.dtype == np.object_ or _holds_intervals(column.dtype):
        column = column.astype("string")
    try:
        return pa.array(column)
    except pa.ArrowException as error:
        raise TypeError(f"column {quote(column.name)} of type {column.dtype}: {error}") from error


def _holds_intervals(dtype: Any) -> bool:
    """Return whether a pandas dtype holds intervals, such as `pandas.cut` makes."""
    return str(getattr(getattr(dtype, "categories", None), "dtype", dtype)).startswith("interval")
