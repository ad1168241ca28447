"""The formula of every output, written once against the interface of a form.

A complex fit is a real one over its variables' parts, so its outputs are the real ones converted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from widecov.core import marginals
from widecov.core.breakdown import reporting_breakdown, require_finite_result
from widecov.core.forms import Factors, Form
from widecov.core.held_out.error_bars import ErrorBars
from widecov.core.held_out.p_values import Calibration
from widecov.core.linalg import Array, Indices, add_rounding_margin, row_squares, unit_diagonal
from widecov.core.number_fields import COMPLEX, quarter_turn
from widecov.errors import UnusableError
from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs.alignment import Rows
from widecov.estimation.outputs import effects
from widecov.estimation.outputs.leading import components, strongest_links
from widecov.estimation.outputs.wanted import Wanted
from widecov.runtime.caching import cached_property
from widecov.runtime.guard import checkpoint

# Past this condition number, rounding the entries could make a matrix indefinite.
_BARELY_DEFINITE = 1e13


@dataclass(frozen=True)
class Query:
    """A fit, with the outputs that are wanted and the rows that it is applied to.

    It caches what several outputs share. Shapes are for k rows and the p variables of the `subset`.
    """

    fitted: Fitted
    wanted: Wanted
    rows: Rows
    chosen: Indices | None  # the subset

    @property
    def form(self) -> Form:
        """The fitted covariance Σ̂."""
        return self.fitted.form

    def answer(self, name: str) -> Array | Factors:
        """Compute the output of this name."""
        return FORMULAS[name](self)

    def cut(self, array: Array, axis: int = -1) -> Array:
        """Keep only the `subset`'s variables along an axis."""
        return array if self.chosen is None else array.take(self.chosen, axis)

    def _definite(self, matrix: Array) -> Array:
        """Raise the diagonal of a matrix that rounding could otherwise leave indefinite."""
        barely = self.fitted.scaled_condition > _BARELY_DEFINITE
        return add_rounding_margin(matrix.copy()) if barely else matrix

    @cached_property
    def covariance(self) -> Array:
        """Σ̂ (p × p)."""
        form, chosen = self.form, self.chosen
        return self._definite(form.covariance if chosen is None else form.covariance_among(chosen))

    @cached_property
    def precision(self) -> Array:
        """Σ̂⁻¹ (p × p); under a `subset`, that block of the whole inverse."""
        form, chosen = self.form, self.chosen
        return self._definite(form.precision if chosen is None else form.precision_among(chosen))

    @property
    def _expected(self) -> Array:
        """The points' expected value: the mean (p), plus any covariates' effect (k × p)."""
        if self.fitted.effects and self.rows.regressors is not None:
            return self.fitted.mean + self.fitted.effects.of(self.rows.regressors)
        return self.fitted.mean

    @cached_property
    def _completed(self) -> tuple[Array, Array | float]:
        """The points' deviations from their mean (k × p), and any wanted log-density there.

        Each gap in a point is filled with its expected value given the other cells.
        """
        deviations = self.rows.values["points"] - self._expected
        densities = "log_likelihood" in self.wanted
        if self.rows.gaps is not None:
            return marginals.fill_with_expected(self.form, deviations, densities=densities)
        if not densities:
            return deviations, np.nan
        return deviations, -0.5 * (self.form.size * np.log(2 * np.pi) + self.form.log_det())

    @cached_property
    def distances(self) -> Array:
        """Each point's squared Mahalanobis distance (k), over the cells that it has."""
        return self.form.mahalanobis(self._completed[0])

    def log_likelihood(self) -> Array:
        """Return each point's Gaussian log-density (k), over the cells that it has."""
        return self._completed[1] - 0.5 * self.distances

    def whitened(self) -> Array:
        """Return L⁻¹(point − mean) for each point (k × p), where Σ̂ = LLᵀ."""
        return self.cut(self.form.whiten(self._completed[0]))

    def filled(self) -> Array:
        """Return the points (k × p), with each gap's expected value given the other cells."""
        points = self.rows.values["points"]
        expected: Array = self._completed[0] + self._expected
        if (logs := self.fitted.variables.logs) and self.rows.before_logs is not None:
            points, expected = self.rows.before_logs, logs.inverted(expected)
        return self.cut(np.where(np.isnan(points), expected, points))

    def p_value(self) -> Array:
        """Return the chance (k) that a usual new sample lies as far out as each point.

        A point that is one of the fitted rows is judged by the distance that it had when held out.
        """
        calibration, gaps = self.fitted.calibration, self.rows.gaps
        assert isinstance(calibration, Calibration)
        observed = self.form.size - (np.zeros(len(self.distances), int) if gaps is None else gaps)
        chances = calibration.p_values(self.distances, observed, self.rows.regressors)
        known, found = self.fitted.training_rows, self.rows.training_places
        if known and found is not None:
            own = (found >= 0) & ~np.isnan(known.logs[found])
            logs, places = known.logs[found[own]], known.places[found[own]]
            chances[own] = calibration.left_out_p_values(logs, observed[own], places)
        return chances

    @property
    def _error_bars(self) -> ErrorBars:
        """The fit's held-out errors."""
        assert isinstance(self.fitted.error_bars, ErrorBars)
        return self.fitted.error_bars

    def solution_sd(self) -> Array:
        """Return the deviation (k) of w·x over new samples x, for each row w of the solution."""
        rhs, parts = self.rows.values["rhs"], self.fitted.variables.field.parts
        variances = self._error_bars.solution_variances(self.form, rhs)
        if parts > 1:  # the imaginary part of wᴴx
            variances += self._error_bars.solution_variances(self.form, quarter_turn(rhs))
        return np.sqrt(variances)

    def filled_sd(self) -> Array:
        """Return the standard error of each cell of `filled` (k × p), which is 0 if it was sent."""
        points = self.rows.values["points"]
        variances = self._error_bars.gap_variances(self.form, points, self.rows.regressors)
        if logs := self.fitted.variables.logs:
            return self.cut(logs.errors_of_amounts(self._completed[0] + self._expected, variances))
        return np.sqrt(self.cut(variances))

    def draws(self) -> Array:
        """Return Gaussian samples of the fit (count × p), given the point if it has gaps."""
        random, count = np.random.default_rng(self.wanted.seed or 0), self.wanted.draws
        if not self.rows.is_one_point_with_gaps:
            return self.cut(self.form.draw(random, count) + self.fitted.mean)
        point, expected = self.rows.values["points"], self._expected
        drawn = marginals.draw_gaps(self.form, (point - expected).repeat(count, axis=0), random)
        return self.cut(np.where(np.isnan(point), drawn + expected, point))

    def effects(self) -> Array:
        """Return each variable's coefficient on each quantity or level of a covariate (c × p)."""
        assert self.fitted.effects
        return self.cut(effects.coefficients(self.fitted.variables.covariates, self.fitted.effects))

    def variances(self) -> Array:
        """Return the diagonal of Σ̂ (p)."""
        return self.form.diagonal() if self.chosen is None else self.form.variances_of(self.chosen)

    def factors(self) -> Factors:
        """Return the arrays that hold Σ̂ in its own structure, such as loadings or a band."""
        factors = self.form.factors()
        if self.chosen is None:
            return factors
        if self.form.bandwidth is not None or "loadings" not in factors:
            raise UnusableError(
                "invalid_option",
                "The `factors` of this estimate are a band, which cannot be cut to a `subset`. Ask "
                "for the subset's `covariance`, or for all the factors.",
            )
        return factors | {name: self.cut(factors[name], 0) for name in ("diagonal", "loadings")}

    def links(self) -> dict[str, Any]:
        """Return the `top` pairs of variables by absolute partial correlation, as a table."""
        field = self.fitted.variables.field
        size = (self.form.size if self.chosen is None else len(self.chosen)) // field.parts
        count = self.wanted.count("links", size * (size - 1) // 2)
        first, second, values = strongest_links(self.form, count, self.chosen, field)
        label = self.fitted.variables.labels
        return {"first": label(first), "second": label(second), "partial_correlation": values}

    def components(self) -> Factors:
        """Return the `top` leading eigenvalues of Σ̂, and their vectors (top × p)."""
        found = components(self.form, self.wanted.count("components", self.form.size))
        return found | {"vectors": self.cut(found["vectors"])}


# One for each output that vocabulary/outputs.py declares.
FORMULAS: dict[str, Callable[[Query], Array | Factors]] = {
    "covariance": lambda q: q.covariance,
    "precision": lambda q: q.precision,
    "correlation": lambda q: unit_diagonal(q.covariance),
    "partial_correlation": lambda q: unit_diagonal(q.precision, sign=-1),
    "variances": Query.variances,
    "eigenvalues": lambda q: q.form.eigenvalues(),
    "factors": Query.factors,
    "mahalanobis": lambda q: q.distances,
    "log_likelihood": Query.log_likelihood,
    "solution": lambda q: q.cut(q.form.solve(q.rows.values["rhs"])),
    "p_value": Query.p_value,
    "whitened": Query.whitened,
    "filled": Query.filled,
    "product": lambda q: q.cut(q.form.multiply(q.rows.values["rhs"])),
    "links": Query.links,
    "components": Query.components,
    "solution_sd": Query.solution_sd,
    "filled_sd": Query.filled_sd,
    "draws": Query.draws,
    "effects": Query.effects,
}


class _Answering(Protocol):
    """Anything that computes a fit's outputs by name: a `Query` or a `ComplexQuery`."""

    def answer(self, name: str) -> Any:
        """Compute the output of this name, such as `covariance`."""


def query_of(fitted: Fitted, wanted: Wanted, rows: Rows, chosen: Indices | None) -> _Answering:
    """Return the object that computes a fit's outputs: a `Query`, or a `ComplexQuery`."""
    kind = ComplexQuery if fitted.variables.field is COMPLEX else Query
    return kind(fitted, wanted, rows, chosen)


def compute(name: str, query: _Answering) -> Array | Factors:
    """Compute one output, and refuse it if the arithmetic fails or overflows."""
    checkpoint()
    with reporting_breakdown(f"`{name}`", "Try standardize=true, or another method"):
        result: Array | Factors = query.answer(name)
    for array in result.values() if isinstance(result, dict) else [result]:
        if array.dtype.kind in "fc":
            require_finite_result(name, array)
    return result


_Arrays = dict[str, Any]


class ComplexQuery:
    """The outputs of a complex fit, converted from those of its real and imaginary parts."""

    def __init__(self, fitted: Fitted, wanted: Wanted, rows: Rows, chosen: Indices | None) -> None:
        self._real = Query(
            fitted, wanted, rows, None if chosen is None else COMPLEX.columns_of(chosen)
        )

    def answer(self, name: str) -> Any:
        """Compute the output of this name, as complex numbers where it has phases."""
        if name == "components":
            return _components(self._real)
        return CONVERSIONS[name](self._real.answer(name))


def _factors(real: Factors) -> _Arrays:
    """Convert the `factors` of the real form over 2p parts to those of the complex one."""
    if "loadings" not in real:
        (key,) = real.keys() - {"residual_variances"}
        band = np.vstack([real[key], np.zeros((len(real[key]) % 2, real[key].shape[1]))])
        variances = 2 * real["residual_variances"][::2]
        return {key: band[::2, ::2] + 1j * band[1::2, ::2], "residual_variances": variances}
    rows, weights = real["loadings"].T, real["weights"]
    # Loadings come in pairs, x and i·x, which add the same. Tied eigenvalues may mix the pairs.
    first, second = rows[:-1:2], rows[1::2]
    misses = np.minimum(
        row_squares(quarter_turn(first) - second), row_squares(quarter_turn(first) + second)
    )
    if not len(rows) % 2 and np.all(misses <= 1e-20 * row_squares(first)):
        rows, weights = first, weights[::2] + weights[1::2]
    return {
        "diagonal": 2 * real["diagonal"][::2],
        "loadings": COMPLEX.join(rows).T,
        "weights": weights,
    }


def _components(real: Query) -> _Arrays:
    """Return the leading complex eigenpairs, with each vector's largest entry made positive."""
    count = real.wanted.count("components", real.form.size // 2)
    found = components(real.form, 2 * count)
    # Each complex vector is among them twice, and where eigenvalues tie, mixed with others.
    _, spread, basis = np.linalg.svd(COMPLEX.join(found["vectors"]), full_matrices=False)
    basis = basis[spread > 1e-3]
    images = COMPLEX.join(real.form.multiply(COMPLEX.split(basis)))
    vectors = np.linalg.eigh(basis.conj() @ images.T)[1].T[::-1][:count] @ basis
    largest = vectors[np.arange(count), np.abs(vectors).argmax(axis=1)]
    vectors *= (largest.conj() / np.abs(largest))[:, None]
    return {
        "eigenvalues": 2 * found["eigenvalues"][::2],
        "vectors": COMPLEX.join(real.cut(COMPLEX.split(vectors))),
    }


# The real covariance is half of the complex one. `components` is the one output that is not here.
CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "covariance": lambda real: 2 * COMPLEX.join_matrix(real),
    "precision": lambda real: COMPLEX.join_matrix(real) / 2,
    "correlation": COMPLEX.join_matrix,
    "partial_correlation": COMPLEX.join_matrix,
    "variances": lambda real: real[::2] + real[1::2],
    "eigenvalues": lambda real: real[::2] + real[1::2],
    "factors": _factors,
    "mahalanobis": lambda real: real / 2,
    "log_likelihood": lambda real: real,
    "solution": lambda real: COMPLEX.join(real / 2),
    "p_value": lambda real: real,
    "whitened": lambda real: COMPLEX.join(real / np.sqrt(2)),
    "filled": COMPLEX.join,
    "product": lambda real: COMPLEX.join(2 * real),
    "links": lambda table: table,
    "solution_sd": lambda real: real / 2,
    "filled_sd": lambda real: np.hypot(real[:, ::2], real[:, 1::2]),
    "draws": COMPLEX.join,
    "effects": COMPLEX.join,
}
