"""The estimates of a batch as Python callers get them."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from widecov.calls.containers import unmasked
from widecov.calls.estimate import Estimate, own_indexes
from widecov.errors import UnusableError
from widecov.vocabulary.outputs import OUTPUTS, Outputs

if TYPE_CHECKING:
    import pandas as pd

_Json = dict[str, Any]


@dataclass(frozen=True)
class _Facts:
    method: str
    n_problems: int
    n_variables: int
    variables: list[str] | None
    mean: NDArray[np.float64]
    items: list[_Json] = field(repr=False)  # label, n_samples, parameters, warnings and error
    warnings: list[dict[str, str]]


@dataclass(frozen=True, kw_only=True)
class Estimates(Outputs, _Facts):
    """A batch's reply. Each output has a leading axis; one that was not asked for is None."""

    standardize: bool = False
    robust: bool = False
    transform: str = "none"
    row_labels: dict[str, list[str]] | None = None
    subset: list[int] | None = None
    _indexes: _Json = field(default_factory=dict, repr=False, compare=False)

    @property
    def labels(self) -> list[str]:
        return [item["label"] for item in self.items]

    def frame(self, name: str) -> "pd.DataFrame":
        """As `Estimate.frame`, with the problems' labels as the index, or as its outer level.

        A vector for each problem, or a matrix of one row, gives one row for each.
        """
        import pandas as pd  # only this needs it

        frames = [self._problem(index).frame(name) for index in range(self.n_problems)]
        index = pd.Index(self._indexes.get("labels", self.labels))
        head, _, part = name.partition(".")
        output = OUTPUTS[head].parts[part] if part else OUTPUTS.get(name)
        if output is None or len(output.axes) == 1:
            return pd.DataFrame([each.to_numpy()[:, 0] for each in frames], index, frames[0].index)
        if output.needs and len(frames[0]) == 1:
            return pd.concat(frames).set_axis(index)
        return pd.concat(frames, keys=index)

    def _problem(self, index: int) -> Estimate:
        outputs: _Json = {
            name: {k: v[index] for k, v in out.items()} if isinstance(out, dict) else out[index]
            for name in OUTPUTS
            if (out := getattr(self, name)) is not None
        }
        shared = ("method", "n_variables", "variables", "row_labels", "subset", "_indexes")
        own = {key: self.items[index][key] for key in ("parameters", "n_samples", "warnings")}
        facts = own | {key: getattr(self, key) for key in shared}
        return Estimate(mean=self.mean[index], diagnostics={}, **facts, **outputs)


def build_estimates(reply: _Json, arrays: _Json) -> Estimates:
    """`arrays` are the arguments that `reply` answers."""
    known = {f.name: reply[f.name] for f in fields(Estimates) if f.name in reply}
    known["mean"] = np.asarray(reply["mean"], dtype=float)
    indexes = own_indexes(arrays, reply["variables"] or [])
    if (dates := _own_dates(arrays["data"], reply["items"])) is not None:
        indexes["labels"] = dates
    return Estimates(**known, _indexes=indexes)


def _own_dates(data: Any, items: list[_Json]) -> Any:
    """The entries of a pandas index of times that the labels spell, if they all do."""
    rows: Any = getattr(data, "index", None)
    if getattr(getattr(rows, "dtype", None), "kind", "") != "M" or not hasattr(rows, "tz"):
        return None
    import pandas as pd

    labels = [item["label"] for item in items]
    dates = pd.to_datetime(labels, errors="coerce", format="ISO8601", utc=True)
    dates = dates.tz_convert(rows.tz).rename(rows.name)
    return dates if dates.isin(rows).all() else None


def as_slices(arrays: _Json) -> _Json:
    """A list of matrices becomes one array, which spares them a trip through JSON."""
    return {name: _stacked(value, name) for name, value in arrays.items()}


def _stacked(value: Any, name: str) -> Any:
    if not (isinstance(value, list | tuple) and value):
        return value
    if not all(len(getattr(each, "shape", ())) == 2 for each in value):
        return value
    if any(hasattr(each, "columns") for each in value) or len({e.shape for e in value}) > 1:
        raise UnusableError(
            "invalid_shape",
            f"`{name}` is a list of frames, or of arrays that differ in shape. Give arrays of one "
            "shape; or for `data`, one frame with a column of labels, and name that in `by`.",
        )
    return np.stack([unmasked(each) for each in value])
