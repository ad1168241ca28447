"""The quick way through a batch: many plain problems at once, as stacks of small matrices.

A problem is plain if prechecks show that a single call would have nothing to treat or to warn of,
beyond a serial correlation and what its method reports. Each precheck stands beside the check that
it spares, and errs toward suspicion. Any other problem is left to the code of a single call.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from widecov.core.breakdown import NUMERICAL_ERRORS
from widecov.core.estimators import PARAMETERS
from widecov.core.linalg import EPS, Array, Indices, column_squares, unit_diagonal
from widecov.core.method import Method, Stackable, can_stack
from widecov.core.number_fields import REAL, field_of
from widecov.core.samples.stack import Stack, StackedEstimate
from widecov.core.treatments.dependent_rows import lost_directions
from widecov.core.treatments.series import serial_correlations
from widecov.errors import UnusableError
from widecov.estimation.batch.problems import Problems
from widecov.estimation.batch.single import item_fields
from widecov.estimation.inputs.alignment import Alignment, Variables
from widecov.estimation.inputs.missing_values import may_hold_markers
from widecov.estimation.options.requests import BatchOptions, OutputOptions, ReadOptions
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.treatments import TREATMENTS
from widecov.estimation.warnings import (
    about_data,
    about_dependence,
    about_fit,
    about_rows,
    about_series,
)
from widecov.runtime.caching import cached_property
from widecov.tables.table import Table
from widecov.vocabulary.warnings import Notice

_WIDEST = 128  # beyond which dense matrices cost more than the overhead that they save
_BLOCK_CELLS, _ARRAYS_HELD = 2**18, 12
_CONDITION = 5e7  # of trace × trace, below which the dense precision keeps eight digits
_ABOVE_NOISE = 1e4
_SIZES = 1e-50, 1e50
_HONOURED_OPTIONS = {
    *(name for each in TREATMENTS if each.stackable for name in each.options),
    *("method", *PARAMETERS),
    # These only say how the data are read and cut, and what is to be returned.
    *(*ReadOptions.model_fields, *OutputOptions.model_fields),
    *("variables", "layout", "include", "exclude", "window", "step", "by"),
}


@dataclass(frozen=True)
class Block:
    """The answers of some problems that were fitted as one stack."""

    indices: Indices  # of the problems that were plain
    items: list[dict[str, Any]]
    arrays: dict[str, Array]


@dataclass(frozen=True)
class _Query:
    """The dense estimates (b × p × p) of b problems, from which their outputs are computed.

    They are in the caller's units. It is the stacked counterpart of `compute.Query`.
    """

    whole_covariance: Array
    whole_precision: Array
    log_det: Array
    mean: Array
    rows: dict[str, Array]
    chosen: Indices | None

    def cut(self, array: Array, square: bool = False) -> Array:
        """Keep only the `subset`'s variables on the last axis, or on the last two if `square`."""
        if self.chosen is None:
            return array
        return (array.take(self.chosen, 1) if square else array).take(self.chosen, -1)

    @cached_property
    def covariance(self) -> Array:
        """Each problem's covariance (b × p × p), cut to the `subset` and exactly symmetric."""
        return _symmetric(self.cut(self.whole_covariance, True))

    @cached_property
    def precision(self) -> Array:
        """Each problem's precision (b × p × p), cut to the `subset` and exactly symmetric."""
        return _symmetric(self.cut(self.whole_precision, True))

    @cached_property
    def distances(self) -> Array:
        """The squared Mahalanobis distances (b × k) of the k points under each estimate."""
        deviations = self.rows["points"] - self.mean[:, None]
        return np.asarray(np.vecdot(deviations @ self.whole_precision, deviations))

    def log_likelihood(self) -> Array:
        """Return the Gaussian log-densities (b × k) of the k points under each estimate."""
        constant = self.mean.shape[1] * np.log(2 * np.pi) + self.log_det
        return np.asarray(-0.5 * (constant[:, None] + self.distances))


def _symmetric(matrices: Array) -> Array:
    """Return the matrices (b × p × p) with each lower triangle mirrored into the upper one."""
    return np.where(np.tri(matrices.shape[1], dtype=bool), matrices, matrices.mT)


_FORMULAS: dict[str, Callable[[_Query], Array]] = {
    "mean": lambda q: q.cut(q.mean),
    "covariance": lambda q: q.covariance,
    "precision": lambda q: q.precision,
    "correlation": lambda q: unit_diagonal(q.covariance),
    "partial_correlation": lambda q: unit_diagonal(q.precision, -1),
    "variances": lambda q: q.cut(np.einsum("bii->bi", q.whole_covariance)),
    "mahalanobis": lambda q: q.distances,
    "log_likelihood": _Query.log_likelihood,
    "solution": lambda q: q.cut(q.rows["rhs"] @ q.whole_precision),
    "product": lambda q: q.cut(q.rows["rhs"] @ q.whole_covariance),
}


def memory(problems: Problems, p: int, threads: int) -> int:
    """Return the bytes that stacked fits of p variables hold at once, on this many threads."""
    heights = [max(problems.sizes), p, *(t.values.shape[-2] for t in problems.beside.values())]
    cells = min(len(problems) * max(heights) * p, (threads + 1) * _BLOCK_CELLS)
    return 8 * _ARRAYS_HELD * cells * (p <= _WIDEST)


def can_stack_batch(
    method: Method, options: BatchOptions, wanted: Wanted, tables: Mapping[str, Table]
) -> TypeGuard[Stackable]:
    """Tell whether a batch's method, options and outputs let its problems be fitted as stacks.

    It goes by what the stacked code is known to honour, so any other option, array or output rules
    it out.
    """
    return (
        can_stack(method)
        and options.changed() <= _HONOURED_OPTIONS
        and tables.keys() <= {"data", *wanted.arrays}
        and _FORMULAS.keys() >= {*wanted.outputs}
        and (options.periods == 1 or "points" not in tables)  # which a single call warns of
    )


class Stacker:
    """A fitter of many equal-sized problems of a batch at once, as one 3-D array.

    It answers only the plain problems: those whose data need no treatment and no warning.
    """

    def __init__(
        self,
        method: Stackable,
        problems: Problems,
        options: BatchOptions,
        wanted: Wanted,
        variables: Variables,
    ) -> None:
        self._problems, self._options, self._wanted = problems, options, wanted
        self._method, self._variables = method, variables
        self._chosen = wanted.chosen(variables.kept)
        self._rows, self._notices = dict[str, Array](), list[Notice]()
        self._applies = self._suits_the_data() and self._align_rows()

    def _suits_the_data(self) -> bool:
        """Tell whether the data are real, narrow enough to stack, and free of suspect names."""
        data, beside = self._problems.whole.data, self._problems.beside.values()
        return (
            field_of(data.values, *(table.values for table in beside)) is REAL
            and 2 <= data.values.shape[1] <= _WIDEST
            and not about_data.suspicious_names(data.samples, data.variables, "data")
        )

    def _align_rows(self) -> bool:
        """Match `points` and `rhs` to the variables, and tell whether stacking can use them.

        It cannot if they do not match or have gaps, or if a stack of them may hold markers of gaps.
        """
        for name, table in self._problems.beside.items():
            *each, _ = table.values.shape
            flat = table if len(each) == 1 else Table(table.values.reshape(np.prod(each), -1))
            try:
                rows = Alignment(self._variables).rows({name: flat}, whole=True)
            except UnusableError:
                return False
            values = rows.values[name]
            if len(each) > 1:
                values = values.reshape(*each, -1)
                if may_hold_markers(values.min(axis=1), values.max(axis=1)).any():
                    return False
            self._rows[name] = values
            self._notices += rows.notices
        return True

    def blocks(self, indices: list[int]) -> list[Indices]:
        """Group the problems that may be stacked into blocks with the same number of rows."""
        problems, p = self._problems, len(self._variables.kept.numbers)
        by_size: dict[int, list[int]] = {}
        for index in filter(problems.has_no_warnings, indices if self._applies else ()):
            by_size.setdefault(problems.sizes[index], []).append(index)
        found = []
        for n, alike in by_size.items():
            height = max(n, p, *(rows.shape[-2] for rows in self._rows.values()))
            if n >= 3 and (size := _BLOCK_CELLS // (height * p)) and len(alike) > 1:
                found += np.array_split(np.array(alike), -(-len(alike) // size))
        return found

    def answer(self, indices: Indices) -> Block:
        """Fit one block of problems as a stack, leaving out any that need a fit of their own."""
        try:
            with np.errstate(all="ignore"):
                return self._answer(indices)
        except NUMERICAL_ERRORS:  # and the single calls say which problem is at fault
            return Block(indices[:0], [], {})

    def _answer(self, indices: Indices) -> Block:
        """Fit a block's problems, and return the outputs of those that pass every precheck."""
        options, sent = self._options, self._problems.values(indices)
        data = np.ascontiguousarray(sent, dtype=np.float64)
        is_plain, rounding = self._look_plain(sent, data)
        if not is_plain.all():
            indices, data, rounding = indices[is_plain], data[is_plain], rounding[is_plain]
        if not len(indices):
            return Block(indices, [], {})
        stack = Stack.of(data, center=options.center, standardize=options.standardize)
        fitted, variances = self._method.fit_stack(stack), column_squares(stack.values) / stack.m
        is_plain = _fit_is_plain(stack, fitted, variances, rounding)
        is_plain &= ~self._may_have_dependent_rows(indices, stack, fitted, is_plain)
        is_plain &= ~about_fit.may_trust_a_fixed_sum(stack, fitted.precision)

        covariance, precision, log_det = fitted.covariance, fitted.precision, fitted.log_det
        if (scale := stack.scale) is not None:
            units = scale[:, None] * scale[..., None]
            covariance, precision = covariance * units, precision / units
            log_det, variances = log_det + 2 * np.log(scale).sum(axis=1), variances * scale**2
        if (periods := options.periods) != 1:
            covariance, precision = covariance * periods, precision / periods
            log_det, variances = log_det + stack.p * np.log(periods), variances * periods
        rows = {k: each[indices] if each.ndim == 3 else each for k, each in self._rows.items()}
        query = _Query(covariance, precision, log_det, stack.mean * periods, rows, self._chosen)
        arrays = {name: _FORMULAS[name](query) for name in (*self._wanted.outputs, "mean")}
        for name in arrays.keys() - {"covariance", "precision"}:  # which the sizes keep finite
            is_plain &= np.isfinite(arrays[name]).reshape(len(indices), -1).all(axis=1)

        shares = (np.einsum("bii->b", covariance) / variances.sum(axis=1)).tolist()
        series = serial_correlations(stack.values, data.shape[1], centered=stack.centered)
        items = [
            item_fields(
                data.shape[1],
                fitted.parameters[k],
                [
                    *about_series.notices(series[k], periods, {}),
                    *fitted.notices[k],
                    *about_fit.runs_low(self._method, shares[k]),
                    *self._notices,
                ],
            )
            for k in np.flatnonzero(is_plain).tolist()
        ]
        if not is_plain.all():
            arrays = {name: array[is_plain] for name, array in arrays.items()}
        return Block(indices[is_plain], items, arrays)

    def _may_have_dependent_rows(
        self, indices: Indices, stack: Stack, fitted: StackedEstimate, among: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """Mark the problems, `among` some, whose rows may depend on each other."""
        (b, n, p), center = stack.values.shape, self._options.center
        suspect = (
            about_dependence.may_nearly_coincide(stack.values) if n <= p else np.zeros(b, bool)
        )
        if n <= 3 * p:
            for k in np.flatnonzero(
                lost_directions.has_suspect_jump(fitted.spectrum) & among & ~suspect
            ):
                data = self._problems[int(indices[k])].selection.data
                suspect[k] = not about_dependence.rows_are_independent(data, center)
        return suspect

    def _look_plain(self, sent: NDArray[Any], data: Array) -> tuple[NDArray[np.bool_], Array]:
        """Mark the problems (b × n × p) whose data surely need no treatment and no warning.

        It also returns each variable's rounding error (b × p). `data` is `sent` as float64.
        """
        (n, p), epsilon = data.shape[1:], self._problems.whole.data.epsilon
        across = np.ascontiguousarray(sent.swapaxes(0, 1))  # so that numpy's loops are long
        lows, highs = across.min(axis=0), across.max(axis=0)
        suspect = may_hold_markers(lows, highs)
        lows, highs = lows.astype(np.float64), highs.astype(np.float64)
        sizes = np.maximum(highs, -lows)
        rounding = sizes * (EPS if epsilon is None else epsilon)
        sound = (sizes > _SIZES[0]) & (sizes < _SIZES[1]) & (highs - lows > 2 * rounding)
        for marker in self._variables.markers:
            suspect |= np.isclose(data, marker, rtol=1e-3).any(axis=(1, 2))
        if n == p:
            suspect |= np.isclose(data[:, 0], data[:, :, 0], rtol=1e-3, atol=0).all(axis=1)
        suspect |= about_data.may_look_like_levels(data) | about_rows.may_have_outlying_rows(data)
        sound &= ~about_rows.may_be_stale(data, n)
        return sound.all(axis=1) & ~suspect, rounding


def _fit_is_plain(
    stack: Stack, fitted: StackedEstimate, variances: Array, rounding: Array
) -> NDArray[np.bool_]:
    """Mark the estimates that are well enough conditioned, and have nothing to warn of."""
    n, p = stack.values.shape[1:]
    rounding = rounding if stack.scale is None else rounding / stack.scale
    noise = n * np.sum((rounding + 16 * EPS * np.sqrt(variances)) ** 2, axis=1)
    diagonal = np.einsum("bii->bi", fitted.covariance)
    is_plain = fitted.is_sound & (fitted.spectrum.min(axis=1) > _ABOVE_NOISE * noise)
    is_plain &= diagonal.sum(axis=1) * np.einsum("bii->b", fitted.precision) < _CONDITION
    is_plain &= np.isfinite(fitted.log_det)
    if stack.scale is None:
        is_plain &= (diagonal / variances).max(axis=1) < 0.99 * about_fit.inflation_by_chance(
            stack.m, p
        )
    return np.asarray(is_plain)
