"""Error bars for solutions and for filled gaps, from the errors that held-out rows had.

A row x that a fit has seen gives y = Σ̂⁻¹x, whose entries are too small. The fit without its fold
gives z = Σ̂₋⁻¹x instead. Every error bar is a quadratic form in those two, so only their
cross-products are kept. See "Held-out rows" in docs/methods.md.

x is taken less its fold's mean and the error of that mean. Where a method's scale jumps from fit to
fit, z is brought to the whole fit's. The means below are weighted, and multiplied by ν / (ν − 2),
since a variance with ν degrees of freedom gives a new sample Student's law. ν is the effective
number of rows, or Satterthwaite's count from the folds if that is less.

- A solution. The fold's own w gives w·x = b·z, so `solution_sd`² is the mean of (b·z)². With n < p,
  `cholesky`'s w differs much from fold to fold. So there this is averaged with Σ wⱼ² vⱼ, where vⱼ
  is the held-out variance of variable j as the only gap, scaled so that the two agree on the
  probes.
- Gaps. Let C be the covariance of the gaps g given the other cells, under the whole fit. That fit's
  errors in the row are C·y_g, which are too small. C·z_g are right for one gap, and far too large
  for many. So the fit without the row is taken as Σ̂ less the one rank that turns y into z. Its
  errors are C·y_g + s·r, where r = C·(z − y)_g and s = 1 − r·z_g / (x·z − x·y + r·(z − y)_g). One s
  serves all the rows, from the means of those products. `filled_sd`² is the mean square of these
  errors, times one plus the error of the mean.
- Methods whose scale jumps differ from fit to fit by more than one rank. So there a gap's variance
  is at least vⱼ, times the share of the cells that are observed.
- Under `transform=log`, a variance v of the logarithm is later turned into the root mean square
  error of a log-normal median m, which is m·√(e^(2v) − 2e^(v/2) + 1).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from widecov.core import marginals
from widecov.core.forms import Form
from widecov.core.held_out.folds import Refit, mean_errors
from widecov.core.held_out.unseen import QuietVariables, filled_and_surprises
from widecov.core.linalg import (
    Array,
    Indices,
    blocks,
    column_squares,
    evenly_spaced,
    qr_triangle,
    row_squares,
)
from widecov.core.samples.dataset import effective_count
from widecov.core.treatments.robust import capped_at_tail

_MOST_ROWS = 600  # which give a Gaussian deviation to within 3%
_FEWEST_DEGREES = 3.0  # of a Student-t law whose variance is finite
_CHECKED_COLUMNS = 256  # from which the degrees of freedom are measured
_AT_ONCE = 1024  # columns that are rotated, or rows of `rhs` that are measured


def root_rows(n: int, p: int) -> int:
    """Return the most rows r that the `ErrorBars` of n samples of p real columns have."""
    return min(n, _MOST_ROWS, 2 * p)


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """The cross-products of the held-out rows' z and y, as a root of r rows that mixes them all.

    They are weighted, so that a sum of squares down the rows is a variance for a new sample.
    """

    held_out: Array  # r × p: z, from the fit without the row's fold
    in_sample: Array  # r × p: y, from the whole fit
    optimism: float  # the mean of x·z − x·y, by which the whole fit understates a row's distance
    # The mean is estimated too. With u = (1, regressors − origin), it adds u · error · uᵀ.
    origin: Array
    error: Array
    # p: the held-out variance of each variable's error as the only gap, if the scale is erratic
    lone_gap_variances: Array | None = None
    # For a fit that interpolates its rows: the variance of w·x, over Σ wⱼ² · lone_gap_variancesⱼ.
    noise_gain: float | None = None
    warning: str | None = None  # why the error bars may be far off

    def solution_variances(self, form: Form, rhs: Array) -> Array:
        """Return the variance (k) of w·x over new samples x, for w = Σ̂⁻¹b and each b of `rhs`.

        `form` is the whole fit Σ̂.
        """
        parts = (self.held_out @ rhs[some].T for some in blocks(len(rhs), _AT_ONCE))
        variances = np.concatenate([np.empty(0), *map(column_squares, parts)])
        if self.noise_gain is None:
            return variances
        return (variances + self.noise_gain * self._as_noise(form, rhs)) / 2

    def for_interpolating_fit(self, form: Form, probes: Array) -> Self:
        """Return the error bars with a second measure of a solution, which uses its own weights.

        If the fit `form` passes through its rows, each fold's w is unlike the whole fit's, so b·z
        is erratic. But w then sees only what those rows leave over, which acts as noise. The two
        measures are made to agree on the `probes`.
        """
        noise = self._as_noise(form, probes).sum()
        held_out = self.solution_variances(form, probes).sum()
        return replace(self, noise_gain=float(held_out / noise)) if 0 < noise < np.inf else self

    def _as_noise(self, form: Form, rhs: Array) -> Array:
        """Return each solution's variance (k), were the variables' errors independent."""
        assert self.lone_gap_variances is not None
        return row_squares(form.solve(rhs) * np.sqrt(self.lone_gap_variances))

    def gap_variances(self, form: Form, points: Array, regressors: Array | None) -> Array:
        """Return the squared error (k × p) of the value that fills each gap, and 0 elsewhere.

        `form` is the whole fit, and `regressors` are those of the `points`, if the fit had any.
        """
        variances = np.zeros(points.shape)
        for observed, alike in marginals.GapPatterns(points).each():
            if not observed.all():
                variances[np.ix_(alike, ~observed)] = self._of_one_pattern(form, observed)
        variances *= 1 + mean_errors(self.origin, self.error, regressors, len(points))[:, None]
        return variances

    def _of_one_pattern(self, form: Form, observed: NDArray[np.bool_]) -> Array:
        """Return the variance of each gap's error, where just the `observed` cells are known.

        The fit without a row is taken as the whole one less the single rank that turns y into z.
        The row's errors under that fit lie between those that y gives and those that z gives.
        """
        held_out, in_sample = self.held_out[:, ~observed], self.in_sample[:, ~observed]
        both = np.vstack([in_sample, change := held_out - in_sample])
        errors, excess = np.split(marginals.conditional_products(form, observed, both), 2)
        whole = self.optimism + np.vdot(excess, change)
        share = np.clip(1 - np.vdot(excess, held_out) / whole, 0, 1) if whole > 0 else 1
        variances = column_squares(errors + share * excess)
        if self.lone_gap_variances is None:
            return variances
        # Such a method's fits differ by more than one rank, and the formula then runs low.
        least = self.lone_gap_variances[~observed] * observed.mean()
        return np.asarray(np.maximum(variances, least))

    def summed_over(self, periods: float) -> Self:
        """Return the error bars for a sum of that many independent samples."""
        lone, root = self.lone_gap_variances, periods**0.5
        return replace(
            self,
            held_out=self.held_out / root,
            in_sample=self.in_sample / root,
            error=self.error * periods,
            lone_gap_variances=None if lone is None else lone * periods,
        )


class ErrorTally:
    """The rows that one cross-validation holds out, each with its z, until `ErrorBars` are made."""

    def __init__(self, form: Form, n: int, folds: int, *, is_erratic: bool) -> None:
        """Begin an empty tally for so many `folds` of the n rows to which `form` was fitted.

        `is_erratic` says that the method's scale jumps from fit to fit.
        """
        self._most_of_a_fold = n if n <= _MOST_ROWS else _MOST_ROWS // folds
        self._form, self._p, self._is_erratic = form, form.size, is_erratic
        self._rows, self._held_out, self._lone_errors = list[Array](), list[Array](), list[Array]()
        self._distances, self._weights = np.empty(0), np.empty(0)
        self.counts = np.zeros(form.size, np.intp)  # of the rows that show each variable

    def add(self, refit: Refit) -> None:
        """Add one fold's rows, with a draw in each gap and for each variable that its fit lacks.

        A row's draws are as much larger than the fit says as its other cells were.
        """
        count = len(refit.rows)
        some = np.linspace(0, count - 1, min(count, self._most_of_a_fold)).round().astype(np.intp)
        scale, distances = np.exp(refit.shift), refit.scores.distances[some]
        rows, gaps = refit.filled[some], np.isnan(refit.rows[some])
        if refit.surprises is not None:
            rows = rows + refit.surprises[some] * np.sqrt(distances)[:, None]
        solved = refit.form.solve(rows)
        if self._is_erratic:
            errors = np.where(gaps, np.nan, solved / refit.form.approximate_precision_diagonal())
            self._lone_errors.append(self._widened(errors, refit, np.nan))
        rows, held_out = self._widened(rows, refit, np.nan), self._widened(solved * scale, refit, 0)
        if len(refit.variables) < self._p:
            rows, surprises = filled_and_surprises(self._form, rows, len(self._weights) + 1)
            surprises *= np.sqrt(distances * scale)[:, None]
            rows, held_out = rows + surprises, held_out + self._form.solve(surprises)
        self._rows.append(rows)
        self._held_out.append(held_out)
        self._distances = np.append(self._distances, distances * scale)
        self._weights = np.append(self._weights, refit.scores.weights[some] * count / len(some))
        self.counts[refit.variables] += len(gaps) - np.count_nonzero(gaps, axis=0)

    def _widened(self, values: Array, refit: Refit, filler: float) -> Array:
        """Return values of a refit's variables as rows of all p, with `filler` for the others."""
        if len(refit.variables) == self._p:
            return values
        rows = np.full((len(values), self._p), float(filler))
        rows[:, refit.variables] = values
        return rows

    def error_bars(
        self, quiet: QuietVariables, mean_error: tuple[Array, Array], *, parts: int, robust: bool
    ) -> ErrorBars:
        """Return the error bars of the whole fit, and leave the tally empty.

        Args:
            quiet: The variables that have hardly moved, to which moves are added.
            mean_error: What `Design.error_of_fit` gives.
            parts: 2 if each row is a complex sample, and else 1.
            robust: Whether outlying rows are to be capped, as they were for the fit.
        """
        starts = np.cumsum([0, *map(len, self._rows[:-1])])
        form, rows, held_out = self._form, _stacked(self._rows), _stacked(self._held_out)
        if len(quiet.places):
            moves = np.zeros(rows.shape)
            moves[:, quiet.places] = quiet.moves(form, self._distances)
            rows += moves
            held_out += form.solve(moves)
            del moves
        shares = self._weights / self._weights.sum()
        roots = np.sqrt(self._variance_weights(rows, shares, starts, parts, robust))[:, None]
        rows *= roots
        held_out *= roots
        in_sample = form.solve(rows)
        optimism = float(np.vdot(rows, held_out) - np.vdot(rows, in_sample))
        del rows
        lone = None
        if self._is_erratic:
            errors = _stacked(self._lone_errors)
            counted = shares @ ~np.isnan(errors)
            lone = column_squares(np.nan_to_num(errors) * roots) / np.where(counted, counted, 1)
        if not np.isfinite(optimism):
            raise FloatingPointError("a held-out error is not finite")
        return ErrorBars(*_joint_root(held_out, in_sample), optimism, *mean_error, lone)

    def _variance_weights(
        self, rows: Array, shares: Array, starts: Indices, parts: int, robust: bool
    ) -> Array:
        """Return the weights (n) that sum the held-out rows' squared errors into a variance.

        Each is the row's share of the sample weight, in `shares`, lowered for an outlier if
        `robust`, and raised by Student's factor ν / (ν − 2). The folds begin at the indices
        `starts` of `rows` (n × p), and `parts` is 2 for complex samples and else 1.
        """
        sizes = np.ones(len(rows))
        if robust:
            capped = capped_at_tail(self._distances)
            np.divide(capped, self._distances, out=sizes, where=capped < self._distances)
        # A variance with ν degrees is itself in error, which gives a new sample Student's law.
        some = rows[:, evenly_spaced(self._p, _CHECKED_COLUMNS)]
        shown = _degrees_by_folds(some**2 * sizes[:, None], shares, starts)
        degrees = max(min(parts * effective_count(shares), parts * shown), _FEWEST_DEGREES)
        return shares * sizes * degrees / (degrees - 2)


def _degrees_by_folds(squares: Array, shares: Array, starts: Indices) -> float:
    """Return Satterthwaite's degrees of freedom of a typical column's mean of `squares` (n × q).

    They come from its spread between the folds, which begin at `starts`, and so are fewer than n
    where tails are heavy or volatility comes in spells. `shares` (n) are the rows' weights.
    """
    sums = np.add.reduceat(squares * shares[:, None], starts)
    if len(starts) < 2 or not (varies := sums.any(axis=0)).any():
        return np.inf
    excess = (
        sums[:, varies] / sums[:, varies].sum(axis=0) - np.add.reduceat(shares, starts)[:, None]
    )
    spread = float(np.median(column_squares(excess))) * len(starts) / (len(starts) - 1)
    return max(2 / max(spread, 1e-9), len(starts))


def _stacked(parts: list[Array]) -> Array:
    """Return the arrays one above the other, and empty their list."""
    whole = np.vstack(parts)
    parts.clear()
    return whole


def _joint_root(first: Array, second: Array) -> tuple[Array, Array]:
    """Rotate the rows of two arrays (n × p) alike, so that only their cross-products are left.

    The results are the two halves of the triangle in the QR factorisation of both side by side.
    They may overwrite the arguments.
    """
    n, p = first.shape
    if p < 2 * n:
        triangle = qr_triangle(np.hstack([first, second]))
        return triangle[:, :p].copy(), triangle[:, p:].copy()
    # Of wide arrays, the first n columns settle the rotation, and no copy of the rest is needed.
    rotation = np.linalg.qr(first[:, :n])[0].T
    for array in (first, second):
        for some in blocks(p, _AT_ONCE):
            array[:, some] = rotation @ array[:, some]
    return first, second
