"""`Estimates`, the result of a batch in the library and the client, and how a reply becomes one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, cast

from numpy.typing import NDArray

from widecov.calls import display, plots
from widecov.calls.containers import is_xarray
from widecov.calls.estimate import Estimate, Unusual, as_array, own_indexes
from widecov.errors import UnusableError
from widecov.typing import Diagnostics, Item, MethodName, Notice
from widecov.vocabulary.outputs import OUTPUTS, Outputs

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_Json = dict[str, Any]


@dataclass(frozen=True)
class _Facts:
    """The fields that every batch has, whichever outputs were asked for."""

    method: MethodName
    n_problems: int
    n_variables: int
    variables: list[str] | None
    mean: NDArray[Any]
    items: list[Item]
    warnings: list[Notice]


@dataclass(frozen=True, kw_only=True)
class Estimates(Unusual, Outputs, _Facts):
    """The estimates of a batch of b problems, such as the windows of a series.

    Each output is an attribute, as in `Estimate`, with a leading axis of length b. It is None if it
    was not asked for, and holds NaN for a problem that failed. `method`, `n_variables`,
    `variables`, `row_labels`, `subset`, `complex`, `standardize`, `robust`, `transform`,
    `pseudocount`, `periods` and `input` are as in `Estimate`.

    Attributes:
        n_problems: The number of problems, b.
        mean: The centre of each problem's data, b × p.
        items: A dict for each problem, with its `label`, `n_samples`, `parameters`, `warnings`
            and `error`, and its `losses` if there was a `truth`. For a window or a group,
            `last_row` is the position of its last sample in the file, from 1.
        warnings: The warnings about how the input was read. They also name the problems that
            failed, and count the warnings of the others.
    """

    standardize: bool = False
    robust: bool = False
    transform: str = "none"
    row_labels: dict[str, list[str]] | None = None
    subset: list[int] | None = None
    _indexes: _Json = field(default_factory=dict, repr=False, compare=False)

    def __repr__(self) -> str:
        failed = sum(bool(item["error"]) for item in self.items)
        return display.one_line("Estimates", vars(self), f"{failed} failed" * bool(failed))

    def _repr_html_(self) -> str:
        """Return the view that a notebook shows."""
        return display.as_html("Estimates", vars(self))

    def plot(
        self, kind: plots.PlotKind = "correlation", *, problem: int = -1, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one problem's correlation map or spectrum, and return matplotlib's axes.

        Args:
            kind: "correlation" or "spectrum", as for `Estimate.plot`.
            problem: The problem's position in the batch, from 0. The default is the last.
            ax: The axes to draw on. The default is a new figure.

        Example:
            >>> import numpy, widecov
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> widecov.estimate_many(data, window=10, method="oas").plot(problem=0).get_title()
            'oas, problem 9'
        """
        if not -self.n_problems <= problem < self.n_problems:
            detail = f"`problem` must be from 0 to {self.n_problems - 1}; it is {problem}."
            raise UnusableError("invalid_option", detail)
        item = self.items[problem]
        title = f"{self.method}, problem {item['label']}"
        if error := item["error"]:
            raise UnusableError(error["code"], f"Problem {item['label']} failed. {error['detail']}")
        return plots.plot_outputs(kind, vars(self._problem(problem)) | {"method": title}, ax)

    @property
    def labels(self) -> list[str]:
        """Each problem's label as text: a slice's position, a window's last row, or a group."""
        return [item["label"] for item in self.items]

    def frame(self, name: str) -> "pd.DataFrame":
        """Return an output of every problem as one pandas frame, indexed by their labels.

        `name` is as for `Estimate.frame`. A vector, or the answer for a single row of `points` or
        `rhs`, gives one row for each problem. Matrices are stacked, with the labels as the outer
        level of the index. The labels keep the types that they had in your own frame.

        Example:
            >>> import numpy, widecov
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> widecov.estimate_many(data, window=10, outputs="variances").frame("variances").shape
            (11, 50)
        """
        import pandas as pd  # only this needs it

        if getattr(self, name.partition(".")[0], None) is not None and not self._has_answers:
            raise UnusableError("no_estimate", "Every problem failed. `items` has their errors.")
        frames = [self._problem(index).frame(name) for index in range(self.n_problems)]
        index = self._indexes.get("labels", pd.Index(self.labels))
        head, _, part = name.partition(".")
        output = OUTPUTS[head].parts[part] if part else OUTPUTS.get(name)
        if output is None or len(output.axes) == 1:
            return pd.DataFrame([each.to_numpy()[:, 0] for each in frames], index, frames[0].index)
        if output.needs and len(frames[0]) == 1:
            return pd.concat(frames).set_axis(index)
        return pd.concat(frames, keys=index)

    @property
    def _has_answers(self) -> bool:
        """Whether at least one problem of the batch succeeded."""
        return not all(item["error"] for item in self.items)

    def _problem(self, index: int) -> Estimate:
        """Return the batch's problem at `index` as an `Estimate`, without diagnostics."""
        outputs: _Json = {
            name: {k: v[index] for k, v in out.items()} if isinstance(out, dict) else out[index]
            for name in OUTPUTS
            if (out := getattr(self, name)) is not None
        }
        shared = ("method", "n_variables", "variables", "row_labels", "subset", "_indexes")
        item: Mapping[str, Any] = self.items[index]
        own = {key: item[key] for key in ("parameters", "n_samples", "warnings")}
        facts = own | {key: getattr(self, key) for key in shared}
        return Estimate(
            mean=self.mean[index], diagnostics=cast(Diagnostics, {}), **facts, **outputs
        )


def build_estimates(reply: _Json, arrays: _Json, options: Mapping[str, Any]) -> Estimates:
    """Build `Estimates` from a reply, with the pandas labels of the call's arguments."""
    known = {f.name: reply[f.name] for f in fields(Estimates) if f.name in reply}
    known["mean"] = as_array(reply["mean"])
    indexes = own_indexes(arrays, reply["variables"] or [])
    if (labels := _own_labels(arrays["data"], reply["items"], options)) is not None:
        indexes["labels"] = labels
    return Estimates(**known, _indexes=indexes)


def _own_labels(data: Any, items: list[_Json], options: Mapping[str, Any]) -> Any:
    """Return a batch's labels as a pandas index taken from the caller's `data`, or None.

    That keeps types, such as dates, which the reply's text labels lose.
    """
    if is_xarray(data) and getattr(data, "ndim", 0) == 3:
        return data.indexes.get(data.dims[0])
    is_upright = options.get("layout") != "variables_by_samples"
    if not (hasattr(data, "iloc") and is_upright and "last_row" in items[0]):
        return None
    import pandas as pd

    last, by, levels = data.iloc[[item["last_row"] - 1 for item in items]], options.get("by"), []
    index = last.index
    if by is not None and by in index.names:
        levels.append(index.get_level_values(by))
        index = index.droplevel(by) if index.nlevels > 1 else None
    elif isinstance(by, str) and list(last.columns).count(by) == 1:
        levels.append(pd.Index(last[by]))
    elif by is not None:
        return None
    if options.get("window"):
        ends = pd.Index([item["label"].rpartition(" / ")[2] for item in items])
        # An index that only numbers the rows gives way to the dates in a column.
        is_own = index is not None and index.nlevels == 1
        is_own = is_own and (index.dtype.kind not in "iu" or ends.str.isdigit().all())
        levels.append(index if is_own else ends)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
