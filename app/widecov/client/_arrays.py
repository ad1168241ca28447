"""Arrays and options on their way out, and an estimate on its way back."""

import io
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Json = dict[str, Any]


@dataclass(frozen=True)
class Estimate:
    """A reply. An output that was not asked for is None."""

    method: str
    parameters: _Json
    n_samples: int
    n_variables: int
    variables: list[str] | None
    mean: NDArray[np.float64]
    diagnostics: dict[str, float]
    warnings: list[dict[str, str]]
    losses: dict[str, float] | None = None
    covariance: NDArray[np.float64] | None = None
    precision: NDArray[np.float64] | None = None
    correlation: NDArray[np.float64] | None = None
    partial_correlation: NDArray[np.float64] | None = None
    variances: NDArray[np.float64] | None = None
    eigenvalues: NDArray[np.float64] | None = None
    factors: dict[str, NDArray[np.float64]] | None = None
    mahalanobis: NDArray[np.float64] | None = None
    log_likelihood: NDArray[np.float64] | None = None
    solution: NDArray[np.float64] | None = None


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def as_field(value: Any) -> str:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return json.dumps(value, default=plain)
    return str(value)


def pack(array: Any) -> tuple[bytes, str]:
    """The bytes and their type; for a file, the server goes by its content."""
    if isinstance(array, str | os.PathLike):
        return Path(array).read_bytes(), "application/octet-stream"
    if hasattr(array, "read"):
        content = array.read()
        return content.encode() if isinstance(content, str) else content, "application/octet-stream"
    if hasattr(array, "to_frame") and hasattr(array, "iloc"):
        # A pandas Series is one point, whose index names the variables unless it only counts.
        array = array.to_numpy() if _only_counts(array.index) else array.to_frame().T
    if hasattr(array, "columns"):
        return _as_arrow(array), "application/vnd.apache.arrow.stream"
    if hasattr(array, "toarray"):
        array = array.toarray()
    if isinstance(array, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
    if isinstance(array, list | tuple | dict) or np.asarray(array).dtype == object:
        return json.dumps(array, default=plain).encode(), "application/json"
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue(), "application/x-npy"


def _only_counts(index: Any) -> bool:
    return list(index) == list(range(len(index)))


def _as_arrow(frame: Any) -> bytes:
    import pyarrow as pa  # only data frames need it

    if hasattr(frame, "iloc"):
        # Mixed columns go as text, which the server reads, or refuses with the cell's place.
        mixed = {name: "string" for name, dtype in frame.dtypes.items() if dtype == np.object_}
        table = pa.Table.from_pandas(frame.astype(mixed).rename(columns=str))
    else:
        table = pa.table(frame)
    buffer = io.BytesIO()
    with pa.ipc.new_stream(buffer, table.schema) as writer:
        writer.write_table(table)
    return buffer.getvalue()


def unpack(body: bytes) -> Estimate:
    with np.load(io.BytesIO(body), allow_pickle=False) as archive:
        arrays = dict(archive)
    reply = json.loads(arrays.pop("summary").tobytes())
    reply["mean"] = np.array(reply["mean"])
    for key, array in arrays.items():
        name, _, part = key.partition(".")
        reply[name] = reply.get(name, {}) | {part: array} if part else array
    # A newer server may send more.
    return Estimate(**{key: reply[key] for key in Estimate.__dataclass_fields__ if key in reply})
