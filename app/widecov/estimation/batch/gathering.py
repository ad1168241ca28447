"""Gathering the answers of a batch's problems into one reply, with NaN for what one lacks."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Indices
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.batch.problems import Problems
from widecov.estimation.batch.single import Answer
from widecov.estimation.batch.stacked import Block
from widecov.estimation.inputs.alignment import Variables, has_variables_as_rows
from widecov.estimation.outputs.wanted import Wanted
from widecov.formats.base import Result
from widecov.vocabulary.arrays import COVARIATES, ROW_ARRAYS, VARIABLES
from widecov.vocabulary.outputs import DRAWS, OUTPUTS, Output
from widecov.vocabulary.warnings import FitWarning, Notice

_MEAN = Output((VARIABLES,), may_be_complex=True)
# If every problem fails with one of these codes, it is the request that is at fault.
_OF_THE_REQUEST = {
    *("invalid_option", "invalid_shape", "missing_array", "unknown_array"),
    *("unmatched_variables", "truth_required", "invalid_dtype"),
}


class BatchReply:
    """The reply of a batch, to which its problems' answers are added in any order."""

    def __init__(self, problems: Problems, wanted: Wanted, variables: Variables) -> None:
        """Work out the reply's shapes. Nothing is allocated until an answer is added."""
        self._problems, self._wanted, self._variables = problems, wanted, variables
        self._chosen = wanted.chosen(variables.kept)
        self._cut = variables.kept if self._chosen is None else variables.kept.only(self._chosen)
        self._lengths = {VARIABLES: len(self._cut.numbers), DRAWS: wanted.draws, COVARIATES: 0}
        self._row_labels: dict[str, Sequence[str]] = {}
        for name in filter(problems.beside.__contains__, ROW_ARRAYS):
            table = problems.beside[name]
            on_side = has_variables_as_rows(table, variables.kept)
            self._lengths[name] = table.values.shape[-1 if on_side else -2]
            if labels := table.columns if on_side else table.labels:
                self._row_labels[name] = labels
        self._outputs = {name: OUTPUTS[name] for name in wanted.outputs} | {"mean": _MEAN}
        self._items: dict[int, dict[str, Any]] = {}
        self._arrays: dict[str, NDArray[Any]] = {}
        # By output, part and problem: those whose sizes differ from one problem to the next.
        self._parts: dict[str, dict[str, dict[int, NDArray[Any]]]] = {}

    def label_effects(self, labels: Sequence[str]) -> None:
        """Give `effects` a row for each of these labels, of which a problem may lack some."""
        self._lengths[COVARIATES], self._row_labels[COVARIATES] = len(labels), labels

    def _shape(self, output: Output, other: int) -> tuple[int, ...]:
        """Return an output's shape for the whole batch; `other` is any unnamed axis's length."""
        return (len(self._problems), *(self._lengths.get(a or "", other) for a in output.axes))

    def cells(self, rank: int) -> int:
        """Return the most numbers that the reply will hold, if no fit's rank exceeds `rank`."""
        p, total = len(self._variables.kept.numbers), 0
        longest = max(map(len, self._variables.kept.names or [""]))
        for name, output in self._outputs.items():
            size = {"factors": rank + 1, "links": p * p // 2}.get(name, p)
            size = self._wanted.count(name, size) if output.default_top else size
            for each in output.parts.values() or [output]:
                copies = (1 + bool(output.parts)) * (1 + each.holds_variables * longest)
                total += copies * math.prod(self._shape(each, size))
        return total

    def _array(self, name: str) -> NDArray[Any]:
        """Return the array that holds one output for all problems, allocating it at first use."""
        if name not in self._arrays:
            p = len(self._variables.kept.numbers)
            dtype = self._variables.field.dtype if self._outputs[name].may_be_complex else float
            shape = self._shape(self._outputs[name], p)
            self._arrays[name] = np.empty(shape, dtype)
        return self._arrays[name]

    def lacks(self, index: int) -> bool:
        """Tell whether a problem has no answer yet."""
        return index not in self._items

    def add_block(self, block: Block) -> None:
        """Add the answers of problems that were fitted as one stack."""
        self._items.update(zip(block.indices.tolist(), block.items, strict=True))
        for name, values in block.arrays.items():
            self._array(name)[block.indices] = values

    def add(self, index: int, answer: Answer) -> None:
        """Add the answer of one problem."""
        self._items[index] = answer.item
        for name, values in answer.arrays.items():
            output = self._outputs[name]
            for part, each in values.items() if output.parts else ():
                spread = self._over_all(each, output.parts[part], answer.variables)
                self._parts.setdefault(name, {}).setdefault(part, {})[index] = spread
            if not output.parts:
                values, slot = self._over_all(values, output, answer.variables), self._array(name)
                rows: slice | list[int] = slice(len(values))
                if output.axes[0] == COVARIATES:
                    rows = list(map(self._row_labels[COVARIATES].index, answer.effect_labels))
                if len(values) < slot.shape[1]:
                    slot[index] = _gap(slot.dtype)
                slot[index, rows] = values

    def _over_all(self, values: NDArray[Any], output: Output, own: Indices | None) -> NDArray[Any]:
        """Pad one problem's output to all the batch's variables, with NaN for those it dropped.

        `own` holds the numbers of the variables that the problem kept.
        """
        numbers = self._cut.numbers
        if own is None or len(own) == len(numbers) or VARIABLES not in output.axes:
            return values
        places = self._cut.places_of(own)
        axes = list(zip(output.axes, values.shape, strict=True))
        shape = [len(numbers) if a == VARIABLES else size for a, size in axes]
        whole = np.full(shape, _gap(values.dtype))
        whole[np.ix_(*(places if a == VARIABLES else range(size) for a, size in axes))] = values
        return whole

    def result(self, applied_options: dict[str, Any]) -> Result:
        """Return the finished reply. Raises if every problem found the request at fault."""
        problems, variables = self._problems, self._variables
        items = [
            {"label": label, **problems.place_of(k), **self._items[k]}
            for k, label in enumerate(problems.labels)
        ]
        failed = [k for k, each in enumerate(items) if each["error"]]
        if len(failed) == len(items) and {e["error"]["code"] for e in items} <= _OF_THE_REQUEST:
            raise UnusableError(**items[0]["error"])
        outputs: dict[str, Any] = {}
        for name, output in self._outputs.items():
            outputs[name] = self._padded(name) if output.parts else self._array(name)
            if not output.parts:
                outputs[name][failed] = _gap(outputs[name].dtype)
        summary = applied_options | {
            "n_problems": len(items),
            "n_variables": len(variables.kept.numbers),
        }
        summary |= {"variables": self._cut.names, "mean": outputs.pop("mean"), "items": items}
        summary["warnings"] = [*problems.notices, *_about_problems(items, failed)]
        is_cut = len(variables.kept.numbers) < len(variables.sent.numbers)
        if self._chosen is not None or (is_cut and not variables.kept.names):
            chosen = np.arange(len(self._cut.numbers)) if self._chosen is None else self._chosen
            summary["subset"] = variables.places(chosen).tolist()
        summary |= {"row_labels": self._row_labels} if self._row_labels else {}
        return Result(summary, outputs)

    def _padded(self, name: str) -> dict[str, NDArray[Any]]:
        """Stack the parts of an output whose size differs from problem to problem.

        Zeros make up a lower rank or a narrower band, so that the formulas of `factors` still hold.
        """
        found = {}
        for part, own in self._parts.get(name, {}).items():
            shape = np.max([each.shape for each in own.values()], axis=0)
            kind = np.result_type(*{each.dtype for each in own.values()})
            lack = _gap(kind)
            found[part] = whole = np.full((len(self._problems), *shape), lack, kind)
            while own:
                index, values = own.popitem()
                whole[index] = 0 if name == "factors" else lack
                whole[index][tuple(map(slice, values.shape))] = values
        return found


def _gap(dtype: np.dtype[Any]) -> Any:
    """Return the value that stands for a missing entry in an array of this type."""
    return {"U": "", "i": -1, "c": complex(np.nan, np.nan)}.get(dtype.kind, np.nan)


def _about_problems(items: list[dict[str, Any]], failed: list[int]) -> Iterator[Notice]:
    """Yield one warning that names the failed problems, and one that counts all their warnings."""
    if failed:
        labels, first = [quote(items[k]["label"]) for k in failed[:8]], items[failed[0]]["error"]
        yield FitWarning.PROBLEMS_FAILED(
            f"{len(failed):,} of {len(items):,} problems failed, and their outputs are NaN: "
            f"{listing(labels, len(failed))}. The first: {first['detail']}"
        )
    counts = Counter(code for each in items for code in {n.code: 0 for n in each["warnings"]})
    if counts:
        found = ", ".join(f"{code} in {count:,}" for code, count in counts.most_common())
        yield FitWarning.PROBLEMS_WARNED(
            f"Among {len(items):,} problems there are warnings, which `items` gives: {found}."
        )
