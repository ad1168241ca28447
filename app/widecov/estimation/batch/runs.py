"""Problems that are groups or windows of the rows of one table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Indices, spaced
from widecov.errors import listing, quote
from widecov.estimation.batch import groups
from widecov.estimation.batch.problems import BYTES_PER_PROBLEM, Problems, refusal
from widecov.estimation.inputs.covariates.columns import taken
from widecov.estimation.inputs.table_to_dataset import Selection, as_they_came
from widecov.estimation.options.requests import BatchOptions
from widecov.estimation.warnings import about_counters
from widecov.runtime.guard import Guard
from widecov.tables.table import COVARIATES, Table
from widecov.vocabulary.warnings import FitWarning, Notice

_GLANCED_PROBLEMS = 16


class Runs(Problems):
    def __init__(self, tables: Mapping[str, Table], options: BatchOptions, guard: Guard) -> None:
        super().__init__(tables)
        table = self._tables["data"]
        if COVARIATES in tables and tables[COVARIATES].values.ndim == 3:
            raise refusal("`covariates` must be one table, as `data` is, with a row for each row")
        guard.claim(4 * table.values.nbytes + 200 * sum(table.values.shape))
        column, cells = groups.column_of(table, options) if options.by else (None, None)
        selection, dates, places = as_they_came(self._tables, options, column)
        self.whole, self._options = self._take_notices(selection), options
        grouped = {"": np.arange(len(places))}
        if cells is not None:
            grouped, dropped = groups.rows_of(taken(cells, places), selection.data.samples, options)
            self.notices += dropped
        self._check_window(grouped)

        names = table.columns if options.transposed else table.labels
        names = groups.as_days(table.dates.cells if table.dates else names or ())
        ends = [names[place] if names else str(place) for place in places.tolist()]
        self.labels, self._rows, self._own_notices = [], list[Indices](), list[Sequence[Notice]]()
        for group, rows in grouped.items():
            notices: Sequence[Notice] = ()
            if options.follows_time:
                order, notices = dates.order_of(places[rows])
                rows = rows[order]
            if not options.by:
                self.notices, notices = [*self.notices, *notices], ()
            self._add_runs(group, rows, ends, notices, guard)
        self.sizes = list(map(len, self._rows))
        if table.columns and options.index is None:
            glanced = self._rows[spaced(len(self), _GLANCED_PROBLEMS)]
            covariates = [each.number for each in self.whole.among_variables]
            self.notices += about_counters.in_runs(self.whole.data, glanced, covariates)

    def _check_window(self, grouped: Mapping[str, Indices]) -> None:
        window = self._options.window or 0
        short = [quote(group) for group, rows in grouped.items() if len(rows) < window]
        if len(short) == len(grouped):
            most = "no group has more than" if self._options.by else "`data` has"
            raise refusal(
                f"`window` is {window:,}, but {most} "
                f"{max(map(len, grouped.values())):,} samples. Lower it, or check `layout`"
            )
        if short:
            message = f"These groups are shorter than one `window`: {listing(short)}."
            self.notices.append(FitWarning.PROBLEMS_FAILED(message))

    def _add_runs(
        self, group: str, rows: Indices, ends: list[str], notices: Sequence[Notice], guard: Guard
    ) -> None:
        """`ends` has, for each row of the table, the label of a window that ends there."""
        options = self._options
        window = options.window or len(rows)
        starts = range(0, len(rows) - window + 1, options.step or 1)
        guard.claim(BYTES_PER_PROBLEM * len(starts))
        for start in starts:
            self._rows.append(run := rows[start : start + window])
            self._own_notices.append(notices)
            end = [ends[run[-1]]] if options.window else []
            self.labels.append(" / ".join([group, *end] if options.by else end))

    def place_of(self, index: int) -> dict[str, int]:
        samples = self.whole.data.samples
        return {} if samples.by_name else {"last_row": int(samples.numbers[self._rows[index][-1]])}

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
