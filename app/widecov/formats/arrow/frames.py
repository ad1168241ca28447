"""Reading a data frame in this process's memory, just as if it had been sent as Arrow."""

from typing import Any

import numpy as np
import pyarrow as pa

from widecov.formats.arrow.columns import UNNAMED_INDEX, column_texts, labels_rows, payload_of
from widecov.formats.base import Frame, Payload, refusing_damaged
from widecov.tables.grids.cells import cell_text
from widecov.tables.grids.precheck import are_all_variables
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table

_SMALL_CELLS = 2**15


def read_frame(frame: Frame, reading: Reading) -> Payload:
    """Read a frame as a request's one array."""
    if table := _table_of_variables(frame, reading):
        return Payload({reading.name: table})
    with refusing_damaged("data frame"):
        whole = frame.to_arrow()
        return payload_of(whole, reading, lambda: whole.schema)


def _table_of_variables(frame: Frame, reading: Reading) -> Table | None:
    """Return a frame whose columns are plainly all variables as a table, and otherwise None."""
    index = frame.index
    if isinstance(index, range):
        index = {UNNAMED_INDEX: np.array(index)} if labels_rows(index, reading) else {}
    if frame.numbers is None or len(index) > 1 or any(map(_needs_decoding, index.values())):
        return None
    # A frame holds its numbers by columns, which slows a small fit more than a copy does.
    is_small = frame.numbers.size < _SMALL_CELLS
    values = frame.numbers.astype(np.float64, "C" if is_small else "K", copy=False)
    if not are_all_variables(values, [*frame.names, *index], reading):
        return None
    n, p = values.shape
    return Table(
        values,
        columns=frame.names,
        labels=_labels(*index.values()) if index else None,
        row_numbers=np.arange(1, n + 1),
        column_numbers=np.arange(1, p + 1),
        epsilon=frame.epsilon,
        ignored=frozenset([str(p + 1), *index] if index else ()),
    )


def _needs_decoding(level: Any) -> bool:
    """Tell whether an index has a type of pandas' own, such as periods, or holds categories."""
    return hasattr(level, "type") and not pa.types.is_primitive(level.type)


def _labels(level: Any) -> list[str]:
    """Write an index as the text that it would have in Arrow, the commonest kinds without Arrow."""
    if isinstance(level, list):
        return list(map(cell_text, level))
    if isinstance(level, np.ndarray) and level.dtype.kind == "M":
        texts = np.datetime_as_string(level).tolist()
        return ["" if text == "NaT" else text.replace("T", " ") for text in texts]
    level = pa.array(level, from_pandas=True) if isinstance(level, np.ndarray) else level
    return column_texts(pa.table({"index": level}).column(0))
