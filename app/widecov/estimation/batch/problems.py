"""Cutting the arrays of a batch into its problems: slices, groups of rows, or windows."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Indices, spaced
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.inputs.covariates import of_samples
from widecov.estimation.inputs.covariates.columns import Covariate, are_lacking, taken
from widecov.estimation.inputs.missing_values import mark_missing
from widecov.estimation.inputs.table_to_dataset import (
    Selection,
    as_sent,
    as_they_came,
    numeric_markers,
    selected,
    with_names,
)
from widecov.estimation.options.requests import BatchOptions
from widecov.formats.base import WEIGHTS
from widecov.runtime.guard import Guard
from widecov.tables.grids.cells import text_of
from widecov.tables.table import COVARIATES, Table
from widecov.vocabulary.warnings import FileWarning, FitWarning, Notice

_OF_SAMPLES = ("data", WEIGHTS, COVARIATES)
_MIDNIGHT = re.compile(r"\d{4}-\d\d-\d\d 00:00:00(\.0+)?")
_GLANCED_PROBLEMS, _SHORTEST_COUNT, _LONGEST_COUNT = 16, 6, 12
BYTES_PER_PROBLEM = 2500  # its label, its item and its part of the reply, with a few warnings


@dataclass(frozen=True)
class Problem:
    selection: Selection
    beside: dict[str, Table]  # `truth`, and the rows that the estimate is applied to

    def tables(self) -> dict[str, Table]:
        return {"data": Table(self.selection.data.values), **self.beside}


class Problems(ABC):
    labels: list[str]
    sizes: list[int]  # how many samples each has, before any is dropped
    whole: Selection  # of all the rows, or of the first slice
    notices: list[Notice]  # that concern them all

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self.notices = [notice for table in tables.values() for notice in table.notices]
        self._tables = {name: replace(table, notices=()) for name, table in tables.items()}
        self.beside = {k: table for k, table in self._tables.items() if k not in _OF_SAMPLES}

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Problem:
        return Problem(self._selection(index), _sliced(self.beside, index))

    @abstractmethod
    def _selection(self, index: int) -> Selection: ...

    @abstractmethod
    def values(self, indices: Indices) -> NDArray[Any]:
        """b × n × p, for problems of one size."""

    @abstractmethod
    def _are_complete(self) -> NDArray[np.bool_]: ...

    def cost_by_size(self, markers: Sequence[float]) -> list[bool]:
        """For each, whether it costs what any other of its size does, with nothing dropped."""
        whole = self.whole
        if markers or whole.columns or whole.among_variables or whole.data.weights is not None:
            return [False] * len(self)
        alike = self._are_complete()
        if "points" in self.beside and (points := self.beside["points"].values).ndim == 3:
            alike &= ~np.isnan(points.min(axis=(1, 2)))
        return [bool(each) for each in alike.tolist()]

    def is_bare(self, index: int) -> bool:
        """Whether its numbers are all that there is to it."""
        return True

    def place_of(self, index: int) -> dict[str, int]:
        """What its item says of where it stands in the file."""
        return {}

    def _take_notices(self, selection: Selection) -> Selection:
        self.notices += selection.data.notices
        return replace(selection, data=replace(selection.data, notices=()))


def problems_of(tables: Mapping[str, Table], options: BatchOptions, guard: Guard) -> Problems:
    is_stack, is_cut = tables["data"].values.ndim == 3, bool(options.window or options.by)
    if options.step and not options.window:
        raise _refusal("`step` is the distance between windows. Set `window` too, or omit it")
    if is_stack and is_cut:
        raise _refusal(
            "`window` and `by` cut one table into problems, but `data` is a stack of them already. "
            "Leave them out, or send one table"
        )
    if not (is_stack or is_cut):
        raise _refusal(
            "`data` is one table, and nothing says how to cut it into problems. Set `window` or "
            "`by`, or send a b × n × p array"
        )
    problems = _Slices(tables, options, guard) if is_stack else _Runs(tables, options, guard)
    for name, table in tables.items():
        if table.values.ndim == 3 and len(table.values) != len(problems):
            raise UnusableError(
                "invalid_shape",
                f"`{name}` has {len(table.values):,} matrices for {len(problems):,} problems. Send "
                "one for each, or a single matrix that they all share.",
            )
    return problems


def _sliced(tables: Mapping[str, Table], index: int) -> dict[str, Table]:
    return {
        name: Table(table.values[index]) if table.values.ndim == 3 else table
        for name, table in tables.items()
    }


class _Slices(Problems):
    def __init__(self, tables: Mapping[str, Table], options: BatchOptions, guard: Guard) -> None:
        super().__init__(tables)
        values, self._options = tables["data"].values, options
        self._values = values.mT if options.transposed else values
        b, n, _ = self._values.shape
        guard.claim(BYTES_PER_PROBLEM * b + 4 * values[0].nbytes)
        self._own = {name: table for name, table in self._tables.items() if name in _OF_SAMPLES}
        spare = options.transform != "none"
        own, one_each = self._own.get(COVARIATES), [(b, n), (b, n - spare)] * (b > 1)
        if own and own.values.shape in one_each and not (own.columns or own.texts):
            self._own[COVARIATES] = Table(own.values[..., None])
        if (weights := self._own.get(WEIGHTS)) and weights.values.shape in one_each:
            self._own[WEIGHTS] = Table(weights.values[:, None])
        self.whole = self._take_notices(selected(_sliced(self._own, 0), options))
        self.labels, self.sizes = list(map(str, range(b))), [len(self.whole.data.values)] * b

    def _selection(self, index: int) -> Selection:
        if len(self._own) > 1 or self._options.sample_weights:
            return selected(_sliced(self._own, index), self._options)
        data = replace(self.whole.data, values=self._chosen(self._values[index]))
        return replace(self.whole, data=data)

    def values(self, indices: Indices) -> NDArray[Any]:
        return self._chosen(self._values[indices])

    def _are_complete(self) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(self._values.min(axis=(1, 2))))

    def _chosen(self, values: NDArray[Any]) -> NDArray[Any]:
        data = self.whole.data
        for axis, kept in ((-2, data.samples.numbers), (-1, data.variables.numbers)):
            values = values if len(kept) == values.shape[axis] else values.take(kept - 1, axis)
        return values.view(np.uint8) if values.dtype.kind == "b" else values


class _Runs(Problems):
    """Each is some of the rows of one table."""

    def __init__(self, tables: Mapping[str, Table], options: BatchOptions, guard: Guard) -> None:
        super().__init__(tables)
        table = self._tables["data"]
        if COVARIATES in tables and tables[COVARIATES].values.ndim == 3:
            raise _refusal("`covariates` must be one table, as `data` is, with a row for each row")
        guard.claim(4 * table.values.nbytes + 200 * sum(table.values.shape))
        column, cells = _grouping(table, options) if options.by else (None, None)
        selection, dates, places = as_they_came(self._tables, options, column)
        self.whole = self._take_notices(selection)
        groups = {"": np.arange(len(places))}
        if cells is not None:
            groups = self._groups(taken(cells, places), options)

        names = table.columns if options.transposed else table.labels
        names = _as_days(table.dates.cells if table.dates else names or ())
        self.labels, self._rows, self._own_notices = [], list[Indices](), list[Sequence[Notice]]()
        short = list[str]()
        for group, rows in groups.items():
            notices: Sequence[Notice] = ()
            if options.follows_time:
                order, notices = dates.order_of(places[rows])
                rows = rows[order]
            if not options.by:
                self.notices, notices = [*self.notices, *notices], ()
            window = options.window or len(rows)
            starts = range(0, len(rows) - window + 1, options.step or 1)
            short += [] if starts else [quote(group)]
            guard.claim(BYTES_PER_PROBLEM * len(starts))
            for start in starts:
                self._rows.append(run := rows[start : start + window])
                self._own_notices.append(notices)
                last = int(places[run[-1]])
                end = [names[last] if names else str(last)] if options.window else []
                self.labels.append(" / ".join([group, *end] if options.by else end))
        if not self.labels:
            most = "no group has more than" if options.by else "`data` has"
            raise _refusal(
                f"`window` is {options.window:,}, but {most} "
                f"{max(map(len, groups.values())):,} samples. Lower it, or check `layout`"
            )
        if short:
            message = f"These groups are shorter than one `window`: {listing(short)}."
            self.notices.append(FitWarning.PROBLEMS_FAILED(message))
        self.sizes = list(map(len, self._rows))
        if table.columns and options.index is None:
            self.notices += self._counters()

    def _counters(self) -> list[Notice]:
        """The reader leaves out a column that counts the rows, but not one that starts again."""
        data = self.whole.data
        counts = np.zeros(data.values.shape[1], dtype=bool)
        for rows in self._rows[spaced(len(self), _GLANCED_PROBLEMS)]:
            steps = np.diff(data.values[np.sort(rows)[:_LONGEST_COUNT]].astype(np.float64), axis=0)
            counts |= (steps == 1).all(axis=0) & (len(rows) >= _SHORTEST_COUNT)
        counts &= ~np.isin(data.variables.numbers, [c.number for c in self.whole.among_variables])
        if not counts.any():
            return []
        message = (
            f"These count the rows of a problem, but were taken as variables: "
            f"{data.variables.several(counts)}. `exclude` leaves them out, and index=false "
            "silences this."
        )
        return [FileWarning.SUSPECTED_INDEX(message)]

    def place_of(self, index: int) -> dict[str, int]:
        samples = self.whole.data.samples
        return {} if samples.by_name else {"last_row": int(samples.numbers[self._rows[index][-1]])}

    def _groups(self, cells: Any, options: BatchOptions) -> dict[str, Indices]:
        lacking, samples = are_lacking(cells), self.whole.data.samples
        if lacking.all() or (lacking.any() and options.missing != "drop_samples"):
            raise UnusableError(
                "missing_values",
                f"The column that `by` names has no label for the sample in "
                f"{samples.several(lacking)}. Fill it in, or set missing=drop_samples.",
            )
        if lacking.any():
            message = f"Dropped the samples that are in no group: {samples.several(lacking)}."
            self.notices.append(FitWarning.MISSING_VALUES(message))
        groups: dict[Any, list[int]] = {}
        keys = cells.tolist() if isinstance(cells, np.ndarray) else cells
        for row in np.flatnonzero(~lacking).tolist():
            groups.setdefault(keys[row], []).append(row)
        labels = _as_days(list(map(_spelt, groups)))
        return dict(zip(labels, map(np.array, groups.values()), strict=True))

    def _selection(self, index: int) -> Selection:
        selection = self.whole.only(self._rows[index])
        notices = self._own_notices[index]
        return replace(selection, data=selection.data.noting(*notices)) if notices else selection

    def values(self, indices: Indices) -> NDArray[Any]:
        return self.whole.data.values.take([self._rows[k] for k in indices.tolist()], axis=0)

    def _are_complete(self) -> NDArray[np.bool_]:
        if not self.whole.data.has_gaps:
            return np.ones(len(self), dtype=bool)
        gappy = np.isnan(self.whole.data.values.min(axis=1))
        return np.array([not gappy[rows].any() for rows in self._rows])

    def is_bare(self, index: int) -> bool:
        return not self._own_notices[index]


def _as_days(labels: Sequence[str]) -> Sequence[str]:
    """Frames hold days as times at midnight."""
    is_days = all(map(_MIDNIGHT.fullmatch, labels))
    return [label[:10] for label in labels] if is_days else labels


def _spelt(key: Any) -> str:
    return str(int(key)) if isinstance(key, float) and key.is_integer() else text_of(key)


def _grouping(table: Table, options: BatchOptions) -> tuple[Covariate, Any]:
    """The column that `by` names, and its cell for each sample that was sent."""
    if (options.by or "").startswith(("[", "{")) and options.by not in table.ignored:
        raise _refusal("`by` takes the name or the number of one column. Put the labels in one")
    data = with_names(as_sent(table, transposed=options.transposed), options.variables)
    texts, numbers = of_samples.named_in(data, table, [options.by or ""], "by")
    if texts:
        return texts[0]
    (column,) = numbers
    if len(data.variables.numbers) < 2:
        raise _refusal("`by` names the only variable of `data`. Send the others too")
    if fault := table.faults.get(column.number) if not options.transposed else None:
        raise UnusableError("not_a_number", fault)
    own = Dataset.of(data.values[:, data.variables.numbers == column.number])
    cells = mark_missing(own, numeric_markers(options)).values[:, 0]
    if cells.dtype.kind == "f" and np.nanmax(np.abs(cells), initial=0) >= 2**53:
        raise _refusal("`by` names numbers too long to be told apart. Send such labels as text")
    return column, cells


def _refusal(fault: str) -> UnusableError:
    return UnusableError("invalid_option", f"{fault}.")
