"""Matching other arrays, such as `points`, `rhs` and `truth`, to the variables of the data."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form
from widecov.core.linalg import Array, Indices
from widecov.core.losses import checked_covariance_form
from widecov.core.marginals import GapPatterns
from widecov.core.number_fields import REAL, NumberField, field_of
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset, precision_of
from widecov.core.treatments.log_ratios import covariance_of_ratios
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.inputs import complex_data, missing_values
from widecov.estimation.inputs.covariates import Covariate, regressors_of_points
from widecov.estimation.inputs.matrix_layout import rows_of_columns
from widecov.estimation.inputs.selection import Selection, dataset_of, refuse_text
from widecov.estimation.inputs.transforms import Logs
from widecov.runtime.caching import cached_property
from widecov.tables.annotations import annotations_among_points
from widecov.tables.grids.cells import are_non_detects
from widecov.tables.labels import (
    UNPAIRED,
    are_row_numbers,
    find_labels,
    only_count,
    paired_by_position_warning,
)
from widecov.tables.table import Table
from widecov.vocabulary.arrays import POINT_COVARIATES, ROW_ARRAYS
from widecov.vocabulary.warnings import FileWarning, FitWarning, Notice

_FEWEST_FOR_MARKERS = 8  # points, for one value to stand apart from the others


def _warnings_about_points(points: Dataset, table: Table) -> list[Notice]:
    """Warn of gaps, of likely markers of gaps, and of empty rows in `points`."""
    found = list[Notice]()
    if len(points.values) >= _FEWEST_FOR_MARKERS:
        found += missing_values.warn_of_markers(replace(points, notices=())).notices
    if points.has_gaps:
        message = (
            f"`points` has gaps at {points.where(np.isnan(points.values))}. Each such point is "
            "scored on its other cells, so its distance is smaller. Its `p_value` allows for that, "
            "as long as the gaps fall at random and not on the variables of one kind."
        )
        found.append(FitWarning.GAPS_IN_POINTS(message))
        if (below := are_non_detects(points.values)).any():
            message = (
                f"`points` has values below a limit of detection at {points.where(below)}. They "
                "were taken as gaps, which forgets that they are small. Better to write a value."
            )
            found.append(FitWarning.NOT_DETECTED(message))
    numbers = table.row_numbers
    if numbers is not None and not table.labels and table.file_rows is None:
        skipped = numbers[:-1][np.diff(numbers) > 1] + 1
        if len(skipped):
            message = (
                f"`points` has no values in row {listing(skipped.tolist())}, so the outputs have "
                "no entry for it and the later ones move up. Label the rows to match them safely."
            )
            found.append(FileWarning.IGNORED_ROWS(message))
    return found


@dataclass(frozen=True)
class Variables:
    """The variables of a fit, with all that is needed to match other arrays to them."""

    kept: Axis
    sent: Axis  # before any were excluded or dropped
    markers: Sequence[float] = ()  # the numbers that stand for a gap
    covariates: Sequence[Covariate] = ()
    field: NumberField = REAL
    logs: Logs | None = None  # that were taken of the data, and are of the points too

    @classmethod
    def of(cls, cleaned: Selection, markers: Sequence[float]) -> "Variables":
        """Return the variables of cleaned data. `markers` are the numbers that mean a gap."""
        kept, field = cleaned.data.variables, field_of(cleaned.data.values)
        return cls(kept, cleaned.sent, markers, cleaned.covariates, field, cleaned.logs)

    @property
    def regressors(self) -> int:
        """The number of columns that the covariates make in the regression."""
        return sum(each.width for each in self.covariates)

    def places(self, chosen: Indices) -> Indices:
        """Convert places among the kept variables to places among those that were sent."""
        return self.sent.places_of(self.kept.numbers[chosen])

    def labels(self, chosen: Indices) -> NDArray[Any]:
        """Return the names of some kept variables, or else their places among those sent."""
        if (names := self.kept.names) is None:
            return self.places(chosen)
        return np.array([names[place] for place in chosen.tolist()], dtype=str)


@dataclass(frozen=True)
class Rows:
    """The arrays that an estimate is applied to, `points` and `rhs`, matched to its variables."""

    values: dict[str, Array]  # each k × p, or k × 2p for the parts of complex variables
    labels: dict[str, Sequence[str]]
    notices: list[Notice]
    regressors: Array | None = None  # of `points`, if the fit has covariates
    gaps: Indices | None = None  # how many each of `points` has, if any has one
    before_logs: Array | None = None  # `points`, if the fit's transform was applied to them
    # For `p_value`: each point's place among the fit's `TrainingRows`, or −1 if it is new.
    training_places: Indices | None = None

    @cached_property
    def patterns(self) -> GapPatterns:
        """The distinct patterns of gaps that `points` have."""
        return GapPatterns(self.values["points"])

    @property
    def is_one_point_with_gaps(self) -> bool:
        """Whether `points` is a single row with gaps, which `draws` are then given."""
        return self.gaps is not None and len(self.gaps) == 1


class Alignment:
    """Puts the columns of other arrays into the order of a fit's variables.

    It matches by name where both sides have names, and by position otherwise. Any warnings gather
    in `notices`.
    """

    def __init__(self, variables: Variables) -> None:
        self._kept, self._sent, self._markers = variables.kept, variables.sent, variables.markers
        self._covariates, self._field = variables.covariates, variables.field
        self._logs = variables.logs
        self.notices: list[Notice] = []

    def rows(self, tables: Mapping[str, Table], *, whole: bool = False) -> Rows:
        """Match the columns of `points` and `rhs` (k × p), and the covariates of `points`.

        A table whose row labels are the variables is transposed. `points` may have gaps, unless
        they must be `whole`.
        """
        values, labels, as_counts, points = {}, {}, None, None
        for name in filter(tables.__contains__, ROW_ARRAYS):
            table = tables[name]
            on_side = has_variables_as_rows(table, self._kept)
            if name == "points":
                points = Table(table.values.T, table.labels, table.columns) if on_side else table
                if on_side and table.columns:
                    self.notices += annotations_among_points(table.columns)
            data = dataset_of(table, transposed=on_side)
            order = self.order(data.variables, name)
            may_lack = name == "points" and not whole
            own = self._values(table, data, order, slice(None), name, may_lack)
            if self._logs and name == "points":
                self.notices += self._logs.warnings_about(own)
                as_counts, own = own, self._logs.of(own)
            values[name] = self._field.split(own)
            if names := table.columns if on_side else table.labels:
                labels[name] = names
        regressors = self._regressors(points, tables.get(POINT_COVARIATES))
        absent = np.isnan(values["points"]) if "points" in values else None
        gaps = absent.sum(axis=1) if absent is not None and absent.any() else None
        return Rows(values, labels, self.notices, regressors, gaps, as_counts)

    def _regressors(self, points: Table | None, beside: Table | None) -> Array | None:
        """Return the regressors (k × c) of the k `points`, if the fit has covariates.

        They come from the table `beside` the points, or else from their own columns.
        """
        if points is None or not self._covariates:
            if beside is None:
                return None
            lack = "`points`" if self._covariates else "a fit with `covariates`"
            raise UnusableError("unknown_array", f"`{POINT_COVARIATES}` has no use without {lack}.")
        sent = len(self._sent.numbers)
        found, notices = regressors_of_points(self._covariates, points, beside, self._markers, sent)
        self.notices += notices
        return found

    def covariance(self, table: Table, name: str) -> Form:
        """Match a covariance (p × p) along both axes, check it and factorise it."""
        matrix, epsilon = self.matrix(table, name)
        return checked_covariance_form(matrix, name, epsilon)

    def matrix(self, table: Table, name: str) -> tuple[NDArray[Any], float]:
        """Match a p × p matrix along both axes; return it, and the precision that it arrived in."""
        data = dataset_of(table)
        rows, columns = data.values.shape
        if rows != columns:
            raise UnusableError(
                "invalid_shape",
                f"`{name}` must be a square matrix, {len(self._kept.numbers)} × "
                f"{len(self._kept.numbers)}; it is {rows} × {columns}.",
            )
        names = table.columns or self._names_down_the_side(table, name)
        order = self.order(replace(data.variables, names=names), name)
        row_order, notices = rows_of_columns(table, order, name)
        self.notices += notices
        matrix = self._values(table, data, order, row_order, name)
        matrix = covariance_of_ratios(matrix) if self._logs and self._logs.are_ratios else matrix
        own = precision_of(table.values.dtype) if table.epsilon is None else table.epsilon.max()
        return matrix, float(own)

    def _names_down_the_side(self, table: Table, name: str) -> Sequence[str] | None:
        """Return a headerless matrix's row labels if they name the variables, or warn if not."""
        labels, kept, sent = table.labels, self._kept.names, self._sent.names
        if not (labels and kept and sent) or are_row_numbers(labels):
            return None
        if UNPAIRED not in find_labels(kept, labels):
            return labels
        if names := next((own for own in (sent, kept) if len(own) == len(labels)), None):
            self.notices.append(paired_by_position_warning(labels, names, f"`{name}`", "`data`"))
        return None

    def _order_by_name(self, theirs: Axis, name: str, word: str) -> Indices:
        """Return, for each kept variable, the place of the other array's entry of that name."""
        names, wanted = theirs.names or (), self._kept.names or ()
        covariates = (each.name for each in self._covariates if each.name)
        others = {*(self._sent.names or ()), *covariates} - {*wanted}
        # A column that is named exactly as an excluded one must not stand in for a similar name.
        free = np.flatnonzero([own not in others for own in names])
        order = np.append(free, UNPAIRED)[find_labels(wanted, [names[j] for j in free.tolist()])]
        if UNPAIRED in order:
            raise _unmatched([*itertools.compress(wanted, order == UNPAIRED)], names, name, word)
        if len(extra := np.setdiff1d(free, order)):
            extra = extra[find_labels([names[j] for j in extra], sorted(others)) == UNPAIRED]
        if len(extra):
            shown = theirs.listing(np.isin(np.arange(len(names)), extra))
            message = f"`{name}` has more than the variables; left out {shown}."
            code = FileWarning.IGNORED_ROWS if word == "row" else FileWarning.IGNORED_COLUMNS
            self.notices.append(code(message))
        return order

    def order(self, theirs: Axis, name: str, word: str = "column") -> Indices:
        """Return each kept variable's place along an axis of the array `name`.

        `word` is what messages about names call an entry of that axis: "column" or "row".
        """
        kept, sent, width = self._kept, self._sent, len(theirs.numbers)
        if theirs.names and kept.names and list(theirs.names) != list(sent.names or ()):
            return self._order_by_name(theirs, name, word)
        if width == len(kept.numbers):
            return np.arange(width)
        if width == len(sent.numbers):
            return np.flatnonzero(np.isin(sent.numbers, kept.numbers))
        raise UnusableError(
            "invalid_shape",
            f"`{name}` must have a column for each of the {len(kept.numbers):,} variables; it has "
            f"{width:,}. Check its size, and `layout`.",
        )

    def _values(
        self,
        table: Table,
        data: Dataset,
        order: Indices,
        rows: Indices | slice,
        name: str,
        may_lack: bool = False,
    ) -> NDArray[Any]:
        """Check the cells that are in use, and return them with their columns in `order`."""
        if len(order) < (width := data.values.shape[1]):
            data = data.only_variables(np.isin(np.arange(width), order))
        refuse_text(table, data)
        # Checked in the caller's order, so that a message names the cell where they wrote it.
        checked = data if isinstance(rows, slice) else _only_rows(data, rows)
        checked = missing_values.mark_missing(checked, self._markers)
        has_gaps = missing_values.require_finite(checked, name, allow_gaps=may_lack)
        values = checked.values if has_gaps else data.values[rows]
        values = values.take(order.argsort().argsort(), axis=1)
        if name == "points":
            self.notices += _warnings_about_points(checked, table)
            if self._logs:
                self._logs.check(checked, name)
        self.notices += table.notices
        return complex_data.in_field(self._field, values, name)


def has_variables_as_rows(table: Table, variables: Axis) -> bool:
    """Tell whether a table's rows, and not its columns, are named as the variables."""
    names, labels, columns = variables.names, table.labels, table.columns or ()
    if not (names and labels) or len(labels) < len(names) or names[0] in columns:
        return False
    if {*names} <= {*labels} - {*columns}:
        return True
    # Other spellings count only where the table cannot be used as it stands.
    fits = UNPAIRED not in find_labels(names, columns) if columns else only_count(labels, 1)
    return not fits and UNPAIRED not in find_labels(names, labels)


def _only_rows(data: Dataset, rows: Indices) -> Dataset:
    """Return the data with only the rows at these indices, in their original order."""
    return data.only_samples(np.isin(np.arange(len(data.values)), rows))


def _unmatched(
    unpaired: Sequence[str], names: Sequence[str], array: str, word: str
) -> UnusableError:
    """Return the error for an array whose rows' or columns' `names` leave variables `unpaired`."""
    present = set(names)
    if absent := [quote(name) for name in unpaired if name not in present]:
        return UnusableError(
            "unmatched_variables",
            f"`{array}` names its {word}s, but lacks {listing(absent)}. Use the names that `data` "
            "has, or send no names to match by position."
            + " To have a variable filled in, send its column empty."
            * (array == "points"),
        )
    return UnusableError(
        "unmatched_variables",
        f"`{array}` cannot be matched by name, because {quote(unpaired[0])} repeats. Make the "
        f"names unique, or give the {word}s in the order of `data`.",
    )
