"""`Estimate`, the result that the library and the client return, and how a reply becomes one."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from widecov.calls import display, plots
from widecov.calls.containers import with_labels
from widecov.errors import UnusableError
from widecov.typing import Diagnostics, Losses, MethodName, Notice
from widecov.vocabulary.arrays import ROW_ARRAYS, VARIABLES
from widecov.vocabulary.outputs import NOT_IN_MINIMAL_REPLY, OUTPUTS, Output, Outputs

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_Json = dict[str, Any]


@dataclass(frozen=True)
class _Facts:
    """The fields that every estimate has, whichever outputs were asked for."""

    method: MethodName
    parameters: _Json
    n_samples: int
    n_variables: int
    variables: list[str] | None
    mean: NDArray[Any]
    diagnostics: Diagnostics
    warnings: list[Notice]
    losses: Losses | None = None


@dataclass(frozen=True, kw_only=True)
class Unusual:
    """The fields that a reply omits while they have these default values."""

    complex: bool = False
    pseudocount: float = 0.0
    periods: float = 1.0
    input: str = "samples"


OMITTED_DEFAULTS = vars(Unusual())


@dataclass(frozen=True)
class Estimate(Unusual, Outputs, _Facts):
    """A covariance estimate: the outputs that were asked for, and facts about the fit.

    Each output, such as `covariance`, `precision` or `mahalanobis`, is an attribute. It is a numpy
    array, or a dict of arrays for `factors`, `links` and `components`, or None if it was not asked
    for. `frame(name)` gives one with its labels, and `plot()` draws the estimate.

    Attributes:
        method: The method's name.
        parameters: The method's parameters, whether you gave them or it chose them.
        n_samples, n_variables: The size of the data that were used, n and p.
        variables: The variables' names, or None if the data had none.
        mean: The centre of the data, of length p.
        diagnostics: The data's `rank`, and the estimate's `log_det`, `trace` and
            `condition_number`. The last may be off by a factor of 2. Above 2,500 variables,
            `blend`'s `trace` may be off by 1%.
        warnings: Reasons to be careful with the estimate, each with a `code` and a `message`.
        losses: The losses against `truth`, if that was given.
        effective_samples: Kish's effective sample size, which is n without weights.
        standardize, robust, transform, pseudocount, periods, input: The options as applied.
        complex: Whether the data were complex.
        row_labels: The row labels of `points` and `rhs`, under those keys, where they had any. The
            key `covariates` has the row labels of `effects`.
        subset: With the option `subset`, the positions from 0 of the chosen variables among all
            that were sent, including any that were excluded.
        version: Which fit of a named model answered.
    """

    standardize: bool = False
    robust: bool = False
    transform: str = "none"
    effective_samples: float | None = None
    row_labels: dict[str, list[str]] | None = None
    # The caller's own pandas indexes, by axis, which keep the types that text labels lose.
    _indexes: _Json = field(default_factory=dict, repr=False, compare=False)
    subset: list[int] | None = field(default=None, kw_only=True)
    version: int | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return display.one_line("Estimate", vars(self))

    def _repr_html_(self) -> str:
        """Return the view that a notebook shows."""
        return display.as_html("Estimate", vars(self))

    def plot(self, kind: plots.PlotKind = "correlation", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the correlation map or the spectrum, and return matplotlib's axes.

        Args:
            kind: "correlation" or "spectrum". The correlation map needs the output `covariance` or
                `correlation`. It shows up to 400 evenly spaced variables, in the order of the data
                or of `subset`, and complex correlations by their size. The spectrum needs
                `eigenvalues`, `components`, or a `covariance` with no `subset`.
            ax: The axes to draw on. The default is a new figure.

        Example:
            >>> import numpy, widecov
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> ax = widecov.estimate(data, method="oas").plot("spectrum")
            >>> len(widecov.estimate(data, method="qis").plot("spectrum", ax=ax).lines)
            2
        """
        return plots.plot_outputs(kind, vars(self), ax)

    def frame(self, name: str) -> "pd.DataFrame":
        """Return an output as a pandas frame, labelled with the variables' and rows' names.

        Args:
            name: An output that was asked for, `mean`, or a part such as `factors.loadings`.
                A vector becomes one column under its name, `links` is a table, and `components`
                gives its vectors.

        Raises:
            WidecovError: The estimate holds no such array.

        Example:
            >>> import numpy, widecov
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> widecov.estimate(data, outputs="variances").frame("variances").shape
            (50, 1)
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
        """Return the labels along one axis: the caller's own index if it fits, else the reply's."""
        if axis in self._indexes and len(self._indexes[axis]) == size:
            return self._indexes[axis].copy()  # or naming this axis would rename the caller's
        return (
            self.variables or self.subset
            if axis == VARIABLES
            else (self.row_labels or {}).get(axis or "")
        )


_FIELDS = {each.name for each in fields(Estimate)}


def as_array(numbers: Any) -> NDArray[Any]:
    """Return numbers as a numpy array, given one, or JSON's lists, or its `real` and `imag`."""
    if isinstance(numbers, dict):
        return np.asarray(as_array(numbers["real"]) + 1j * as_array(numbers["imag"]))
    return numbers if isinstance(numbers, np.ndarray) else np.asarray(numbers, dtype=float)


def build_estimate(reply: _Json, arrays: _Json) -> Estimate:
    """Build an `Estimate` from a reply, with the pandas labels of the call's `arrays`."""
    known = {name: reply[name] for name in reply.keys() & _FIELDS}  # a newer server may add more
    if "mean" in reply:
        known["mean"] = as_array(reply["mean"])
    else:
        known |= dict.fromkeys(NOT_IN_MINIMAL_REPLY)
    return Estimate(**known, _indexes=own_indexes(arrays, known["variables"] or []))


def own_indexes(arrays: _Json, variables: list[str]) -> _Json:
    """Return the pandas indexes of the caller's frames, by the axis that each labels.

    They keep types, such as dates and integers, that a reply's text labels lose.
    """
    if not variables and all(isinstance(each, np.ndarray | None) for each in arrays.values()):
        return {}
    indexes: _Json = {}
    for name, frame in with_labels(arrays).items():
        if not (hasattr(frame, "iloc") and frame.ndim == 2):
            continue
        # The variables are the frame's columns, unless only its index names them all.
        in_columns = _labels_named(frame.columns, variables)
        in_index = _labels_named(frame.index, variables) if in_columns is None else None
        is_transposed = in_index is not None
        if is_transposed or in_columns is not None:
            indexes.setdefault(VARIABLES, in_index if is_transposed else in_columns)
        if name in ROW_ARRAYS:
            indexes[name] = frame.columns if is_transposed else frame.index
    return indexes


def _labels_named(index: Any, names: list[str]) -> Any:
    """Return the entries of a pandas index whose text is `names`, or None if it lacks any."""
    if (labels := index.tolist()) == names or list(map(str, labels)) == names:
        return index
    places = {str(label): place for place, label in enumerate(labels)}
    return index[[places[name] for name in names]] if names and places.keys() >= {*names} else None
