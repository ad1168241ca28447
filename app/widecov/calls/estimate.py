"""An estimate as Python callers get it."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from widecov.calls.containers import with_labels
from widecov.errors import UnusableError
from widecov.vocabulary.arrays import ROW_ARRAYS, VARIABLES
from widecov.vocabulary.outputs import OUTPUTS, Output, Outputs

if TYPE_CHECKING:
    import pandas as pd

_Json = dict[str, Any]


@dataclass(frozen=True)
class _Facts:
    method: str
    parameters: _Json
    n_samples: int
    n_variables: int
    variables: list[str] | None
    mean: NDArray[Any]
    diagnostics: dict[str, float]
    warnings: list[dict[str, str]]
    losses: dict[str, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Unusual:
    """The facts that a reply leaves out while they have these values."""

    complex: bool = False
    pseudocount: float = 0.0
    periods: float = 1.0
    input: str = "samples"


@dataclass(frozen=True)
class Estimate(Unusual, Outputs, _Facts):
    """A reply. An output that was not asked for is None."""

    standardize: bool = False
    robust: bool = False
    transform: str = "none"
    effective_samples: float | None = None
    row_labels: dict[str, list[str]] | None = None  # of `points` and `rhs`, where they had any
    # The caller's own pandas indexes, by axis, which keep the types that text labels lose.
    _indexes: _Json = field(default_factory=dict, repr=False, compare=False)
    # The places of a `subset`, from 0, among the variables that were sent.
    subset: list[int] | None = field(default=None, kw_only=True)
    version: int | None = field(default=None, kw_only=True)  # of the named model that answered

    def frame(self, name: str) -> "pd.DataFrame":
        """An output, `mean`, or a part such as `factors.loadings`, as a labelled pandas frame.

        A vector becomes one column, under its name. `links` is a table, and `components` gives
        its vectors.
        """
        import pandas as pd  # only this needs it

        name = "components.vectors" if name == "components" and self.components else name
        if name in OUTPUTS and OUTPUTS[name].is_table and (table := getattr(self, name)):
            own = {str(label): label for label in self._indexes.get(VARIABLES, ())}
            frame = pd.DataFrame(table)
            for part in (
                key for key, about in OUTPUTS[name].parts.items() if about.holds_variables
            ):
                frame[part] = [own.get(label, label) for label in table[part].tolist()]
            return frame
        present = {key: (getattr(self, key), o) for key, o in OUTPUTS.items() if o.is_one_array}
        for key, output in OUTPUTS.items():
            for part, about in output.parts.items():
                present[f"{key}.{part}"] = ((getattr(self, key) or {}).get(part), about)
        present["mean"] = (self.mean, Output((VARIABLES,)))
        present = {key: pair for key, pair in present.items() if pair[0] is not None}
        if name not in present:
            raise UnusableError(
                "invalid_option",
                f"This estimate holds no array called {name!r}; it has {', '.join(present)}. Ask "
                "for others with `outputs`.",
            )
        values, output = present[name]
        index, *columns = map(self._labels, output.axes, values.shape)
        return pd.DataFrame(values, index=index, columns=columns[0] if columns else [name])

    def _labels(self, axis: str | None, size: int) -> Any:
        if axis in self._indexes and len(self._indexes[axis]) == size:
            return self._indexes[axis]
        return (
            self.variables or self.subset
            if axis == VARIABLES
            else (self.row_labels or {}).get(axis or "")
        )


_FIELDS = {each.name for each in fields(Estimate)}


def as_array(numbers: Any) -> NDArray[Any]:
    """From an array, or from JSON's lists or its `real` and `imag`."""
    if isinstance(numbers, dict):
        return np.asarray(as_array(numbers["real"]) + 1j * as_array(numbers["imag"]))
    return numbers if isinstance(numbers, np.ndarray) else np.asarray(numbers, dtype=float)


def build_estimate(reply: _Json, arrays: _Json) -> Estimate:
    """`arrays` are the arguments that `reply` answers."""
    known = {name: reply[name] for name in reply.keys() & _FIELDS}  # more may come
    known["mean"] = as_array(reply["mean"])
    return Estimate(**known, _indexes=own_indexes(arrays, reply["variables"] or []))


def own_indexes(arrays: _Json, variables: list[str]) -> _Json:
    if not variables and all(isinstance(each, np.ndarray | None) for each in arrays.values()):
        return {}
    indexes: _Json = {}
    for name, frame in with_labels(arrays).items():
        if not (hasattr(frame, "iloc") and frame.ndim == 2):
            continue
        # The variables are the frame's columns, unless only its index names them all.
        across, down = (_named(axis, variables) for axis in (frame.columns, frame.index))
        on_side = across is None and down is not None
        if on_side or across is not None:
            indexes.setdefault(VARIABLES, down if on_side else across)
        if name in ROW_ARRAYS:
            indexes[name] = frame.columns if on_side else frame.index
    return indexes


def _named(index: Any, names: list[str]) -> Any:
    """The entries of a pandas index that `names` spell, if it has them all."""
    places = {str(label): place for place, label in enumerate(index)}
    return index[[places[name] for name in names]] if names and places.keys() >= {*names} else None
