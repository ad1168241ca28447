"""Cutting a batch into its problems: the slices of a stack, or groups and windows of a table."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Indices, evenly_spaced
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError, listing, quote
from widecov.estimation import costs
from widecov.estimation.inputs import covariates
from widecov.estimation.inputs.covariates import Covariate, missing_cells, take_cells
from widecov.estimation.inputs.missing_values import mark_missing
from widecov.estimation.inputs.selection import (
    Selection,
    dataset_of,
    numeric_markers,
    select_data,
    select_in_file_order,
    with_names,
)
from widecov.estimation.options.requests import BatchOptions
from widecov.estimation.warnings import about_data
from widecov.runtime.guard import Guard, checkpoint
from widecov.tables.grids.cells import cell_text
from widecov.tables.table import Table, as_real_values
from widecov.vocabulary.arrays import COVARIATES, EXPOSURES, SAMPLE_ARRAYS, WEIGHTS
from widecov.vocabulary.warnings import FitWarning, Notice

BYTES_PER_PROBLEM = 2500  # its label, its item and its part of the reply, with a few warnings
_OPERATIONS_PER_PROBLEM = 4e4  # to cut it out and label it


@dataclass(frozen=True)
class Problem:
    """One data set of a batch, to be estimated by itself: its rows, and its other arrays."""

    selection: Selection
    beside: dict[str, Table]  # `truth`, knowledge, and the rows that the estimate is applied to

    def tables(self) -> dict[str, Table]:
        """Return the problem's arrays as the tables of a single call."""
        return {"data": Table(self.selection.data.values), **self.beside}


class Problems(ABC):
    """The sequence of a batch's problems, each of which is made when it is asked for."""

    labels: list[str]
    sizes: list[int]  # how many samples each has, before any is dropped
    whole: Selection  # of all the rows, or of the first slice
    notices: list[Notice]  # that concern them all

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self.notices = [notice for table in tables.values() for notice in table.notices]
        self._tables = {name: replace(table, notices=()) for name, table in tables.items()}
        self.beside = {k: table for k, table in self._tables.items() if k not in SAMPLE_ARRAYS}

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Problem:
        return Problem(self._selection(index), _sliced(self.beside, index))

    @abstractmethod
    def _selection(self, index: int) -> Selection:
        """Return the data and covariates of the problem at `index`."""

    @abstractmethod
    def values(self, indices: Indices) -> NDArray[Any]:
        """Return the data (b × n × p) of some problems, which must be of one size."""

    @abstractmethod
    def _are_complete(self) -> NDArray[np.bool_]:
        """Mark the problems that have no gap."""

    def priced_by_size(self, markers: Sequence[float]) -> list[bool]:
        """Mark the problems whose cost follows from their row count, as none can be dropped.

        `markers` are the numbers that stand for a missing value.
        """
        whole = self.whole
        if markers or whole.columns or whole.among_variables or whole.data.weights is not None:
            return [False] * len(self)
        alike = self._are_complete()
        if "points" in self.beside and (points := self.beside["points"].values).ndim == 3:
            alike &= ~np.isnan(points.min(axis=(1, 2)))
        return [bool(each) for each in alike.tolist()]

    def has_no_warnings(self, index: int) -> bool:
        """Tell whether cutting out this problem raised no warning, such as of unsorted dates."""
        return True

    def place_of(self, index: int) -> dict[str, int]:
        """Return the reply's fields that locate a problem in the file; by default, none."""
        return {}

    def _move_notices(self, selection: Selection) -> Selection:
        """Move a selection's warnings to the batch, so that they are given only once."""
        self.notices += selection.data.notices
        return replace(selection, data=replace(selection.data, notices=()))


def _sliced(tables: Mapping[str, Table], index: int) -> dict[str, Table]:
    """Return the tables of one problem: its slice of each stack, and the shared ones whole."""
    return {
        name: Table(table.values[index]) if table.values.ndim == 3 else table
        for name, table in tables.items()
    }


def _refusal(fault: str) -> UnusableError:
    """Return the `invalid_option` error whose message is `fault`."""
    return UnusableError("invalid_option", f"{fault}.")


class _Slices(Problems):
    """Problems that are the slices of a stack (b × n × p)."""

    def __init__(self, tables: Mapping[str, Table], options: BatchOptions, guard: Guard) -> None:
        super().__init__(tables)
        values, self._options = tables["data"].values, options
        self._values = values.mT if options.transposed else values
        b, n, _ = self._values.shape
        guard.claim(BYTES_PER_PROBLEM * b + 4 * values[0].nbytes)
        # `categorical` may name columns of the exposures, and is checked with the selection.
        own_names = (*SAMPLE_ARRAYS, EXPOSURES) if options.categorical else SAMPLE_ARRAYS
        self._own = {name: table for name, table in self._tables.items() if name in own_names}
        spare = options.takes_changes
        own, one_each = self._own.get(COVARIATES), [(b, n), (b, n - spare)] * (b > 1)
        if own and own.values.shape in one_each and not (own.columns or own.texts):
            self._own[COVARIATES] = Table(own.values[..., None])
        if (weights := self._own.get(WEIGHTS)) and weights.values.shape in one_each:
            self._own[WEIGHTS] = Table(weights.values[:, None])
        self.whole = self._move_notices(select_data(_sliced(self._own, 0), options))
        self.labels, self.sizes = list(map(str, range(b))), [len(self.whole.data.values)] * b

    def _selection(self, index: int) -> Selection:
        """Return the data of one slice, with its own weights and covariates if it has any."""
        if len(self._own) > 1 or self._options.sample_weights:
            return select_data(_sliced(self._own, index), self._options)
        data = replace(self.whole.data, values=self._chosen(self._values[index]))
        return replace(self.whole, data=data)

    def values(self, indices: Indices) -> NDArray[Any]:
        """Return these slices (b × n × p), cut to the selected samples and variables."""
        return self._chosen(self._values[indices])

    def _are_complete(self) -> NDArray[np.bool_]:
        """Mark the slices that hold no NaN."""
        return np.asarray(~np.isnan(self._values.min(axis=(1, 2))))

    def _chosen(self, values: NDArray[Any]) -> NDArray[Any]:
        """Cut slices (… × n × p) to the selected samples and variables; booleans become 0, 1."""
        data = self.whole.data
        for axis, kept in ((-2, data.samples.numbers), (-1, data.variables.numbers)):
            values = values if len(kept) == values.shape[axis] else values.take(kept - 1, axis)
        return values.view(np.uint8) if values.dtype.kind == "b" else values


_MIDNIGHT = re.compile(r"\d{4}-\d\d-\d\d 00:00:00(\.0+)?")


def _group_column(table: Table, options: BatchOptions) -> tuple[Covariate, Any]:
    """Return the column that `by` names, and its cell for each sample that was sent."""
    if (options.by or "").startswith(("[", "{")) and options.by not in table.ignored:
        raise _refusal("`by` takes the name or the number of one column. Put the labels in one")
    data = with_names(dataset_of(table, transposed=options.transposed), options.variables)
    texts, numbers = covariates.covariates_named_in(data, table, [options.by or ""], "by")
    if texts:
        return texts[0]
    (column,) = numbers
    if len(data.variables.numbers) < 2:
        raise _refusal("`by` names the only variable of `data`. Send the others too")
    if fault := table.faults.get(column.number) if not options.transposed else None:
        raise UnusableError("not_a_number", fault)
    own = Dataset.of(data.values[:, data.variables.numbers == column.number])
    own = Dataset.of(as_real_values(own.values, "The column of `by`")) if table.is_complex else own
    cells = mark_missing(own, numeric_markers(options)).values[:, 0]
    if cells.dtype.kind == "f" and np.nanmax(np.abs(cells), initial=0) >= 2**53:
        raise _refusal("`by` names numbers too long to be told apart. Send such labels as text")
    return column, cells


def _rows_by_group(
    cells: Any, samples: Axis, options: BatchOptions
) -> tuple[dict[str, Indices], list[Notice]]:
    """Return each group's rows under its label, in the order of first appearance."""
    lacking, notices = missing_cells(cells), list[Notice]()
    if lacking.all() or (lacking.any() and options.missing != "drop_samples"):
        raise UnusableError(
            "missing_values",
            f"The column that `by` names has no label for the sample in "
            f"{samples.listing(lacking)}. Fill it in, or set missing=drop_samples.",
        )
    if lacking.any():
        message = f"Dropped the samples that are in no group: {samples.listing(lacking)}."
        notices.append(FitWarning.MISSING_VALUES(message))
    groups: dict[Any, list[int]] = {}
    keys = cells.tolist() if isinstance(cells, np.ndarray) else cells
    for row in np.flatnonzero(~lacking).tolist():
        groups.setdefault(keys[row], []).append(row)
    labels = _as_days(list(map(cell_text, groups)))
    return dict(zip(labels, map(np.array, groups.values()), strict=True)), notices


def _as_days(labels: Sequence[str]) -> Sequence[str]:
    """Drop the time from labels that are all at midnight, which is how frames hold days."""
    is_days = all(map(_MIDNIGHT.fullmatch, labels))
    return [label[:10] for label in labels] if is_days else labels


_CHECKED_PROBLEMS = 16


class _RowSubsets(Problems):
    """Problems that are groups or windows of the rows of one table."""

    def __init__(self, tables: Mapping[str, Table], options: BatchOptions, guard: Guard) -> None:
        super().__init__(tables)
        table = self._tables["data"]
        if COVARIATES in tables and tables[COVARIATES].values.ndim == 3:
            raise _refusal("`covariates` must be one table, as `data` is, with a row for each row")
        guard.claim(4 * table.values.nbytes + 200 * sum(table.values.shape))
        guard.spend(costs.handling(*table.values.shape) + 1e4 * len(table.values))
        column, cells = _group_column(table, options) if options.by else (None, None)
        selection, dates, places = select_in_file_order(self._tables, options, column)
        self.whole, self._options = self._move_notices(selection), options
        grouped = {"": np.arange(len(places))}
        if cells is not None:
            grouped, dropped = _rows_by_group(
                take_cells(cells, places), selection.data.samples, options
            )
            self.notices += dropped
        self._check_window(grouped)

        names = table.columns if options.transposed else table.labels
        names = _as_days(table.dates.cells if table.dates else names or ())
        ends = [names[place] if names else str(place) for place in places.tolist()]
        self.labels, self._rows, self._own_notices = [], list[Indices](), list[Sequence[Notice]]()
        self._runs: list[tuple[Indices, range, int]] = []  # each group's rows, starts and window
        for group, rows in grouped.items():
            checkpoint()
            notices: Sequence[Notice] = ()
            if options.follows_time:
                order, notices = dates.order_of(places[rows])
                rows = rows[order]
            if not options.by:
                self.notices, notices = [*self.notices, *notices], ()
            self._add_runs(group, rows, ends, notices, guard)
        self.sizes = list(map(len, self._rows))
        if table.columns and options.index is None:
            checked = self._rows[evenly_spaced(len(self), _CHECKED_PROBLEMS)]
            covariates = [each.number for each in self.whole.among_variables]
            self.notices += about_data.restarting_counters(self.whole.data, checked, covariates)

    def _check_window(self, grouped: Mapping[str, Indices]) -> None:
        """Warn of groups with fewer rows than one `window`, or refuse if all are that short."""
        window = self._options.window or 0
        short = [quote(group) for group, rows in grouped.items() if len(rows) < window]
        if len(short) == len(grouped):
            most = "no group has more than" if self._options.by else "`data` has"
            raise _refusal(
                f"`window` is {window:,}, but {most} "
                f"{max(map(len, grouped.values())):,} samples. Lower it, or check `layout`"
            )
        if short:
            message = f"These groups are shorter than one `window`: {listing(short)}."
            self.notices.append(FitWarning.PROBLEMS_FAILED(message))

    def _add_runs(
        self, group: str, rows: Indices, ends: list[str], notices: Sequence[Notice], guard: Guard
    ) -> None:
        """Add one group's problems: each of its windows, or else the whole group.

        `ends` has, for each row of the table, the label of a window that ends there.
        """
        options = self._options
        window = options.window or len(rows)
        starts = range(0, len(rows) - window + 1, options.step or 1)
        guard.claim(BYTES_PER_PROBLEM * len(starts))
        guard.spend(_OPERATIONS_PER_PROBLEM * len(starts))
        self._runs.append((rows, starts, window))
        for start in starts:
            if not start % 4096:
                checkpoint()
            self._rows.append(run := rows[start : start + window])
            self._own_notices.append(notices)
            end = [ends[run[-1]]] if options.window else []
            self.labels.append(" / ".join([group, *end] if options.by else end))

    def place_of(self, index: int) -> dict[str, int]:
        """Return the file's number for the problem's last row, unless rows were rearranged."""
        samples = self.whole.data.samples
        return {} if samples.by_name else {"last_row": int(samples.numbers[self._rows[index][-1]])}

    def _selection(self, index: int) -> Selection:
        """Return the rows of one group or window, with any warnings about their time order."""
        selection = self.whole.only(self._rows[index])
        notices = self._own_notices[index]
        return (
            replace(selection, data=selection.data.with_notices(*notices)) if notices else selection
        )

    def values(self, indices: Indices) -> NDArray[Any]:
        """Return the rows of these equal-sized groups or windows, stacked as b × n × p."""
        return self.whole.data.values.take([self._rows[k] for k in indices.tolist()], axis=0)

    def _are_complete(self) -> NDArray[np.bool_]:
        """Mark the groups or windows none of whose rows holds a NaN."""
        if not self.whole.data.has_gaps:
            return np.ones(len(self), dtype=bool)
        gappy = np.isnan(self.whole.data.values.min(axis=1))
        complete = []
        for rows, starts, window in self._runs:
            gaps_before = np.append(0, gappy[rows].cumsum())
            complete.append((gaps_before[window:] == gaps_before[:-window])[:: starts.step])
        return np.concatenate(complete)

    def has_no_warnings(self, index: int) -> bool:
        """Tell whether sorting this problem's group by date raised no warning."""
        return not self._own_notices[index]


def problems_of(tables: Mapping[str, Table], options: BatchOptions, guard: Guard) -> Problems:
    """Cut a batch's tables into its problems, as their shapes and the options say."""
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
    problems = _Slices(tables, options, guard) if is_stack else _RowSubsets(tables, options, guard)
    for name, table in tables.items():
        if table.values.ndim == 3 and len(table.values) != len(problems):
            raise UnusableError(
                "invalid_shape",
                f"`{name}` has {len(table.values):,} matrices for {len(problems):,} problems. Send "
                "one for each, or a single matrix that they all share.",
            )
    return problems
