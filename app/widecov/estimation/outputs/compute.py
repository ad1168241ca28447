"""Everything that a caller can ask of an estimate, written once against the form."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from widecov.core.forms import Factors, Form
from widecov.core.forms.scaled import rescale
from widecov.core.linalg import Array, outweigh_rounding
from widecov.errors import UnusableError
from widecov.runtime.caching import cached_property
from widecov.runtime.guard import checkpoint

# Past this condition number, rounding the entries could make a matrix indefinite.
_BARELY_DEFINITE = 1e13


@dataclass(frozen=True)
class Query:
    """An estimate, with the rows that the caller wants it applied to."""

    form: Form
    mean: Array  # p; or k × p, where each point has covariates
    scaled_condition: float
    points: Array | None = None
    rhs: Array | None = None

    def definite(self, matrix: Array) -> Array:
        return (
            outweigh_rounding(matrix.copy()) if self.scaled_condition > _BARELY_DEFINITE else matrix
        )

    @cached_property
    def deviations(self) -> Array:
        assert self.points is not None
        return self.points - self.mean


def _unit_diagonal(matrix: Array, sign: float = 1.0) -> Array:
    scaled = rescale(matrix * sign, 1 / np.sqrt(np.diagonal(matrix)))
    np.fill_diagonal(scaled, 1)
    return np.clip(scaled, -1, 1, out=scaled)


def _solution(query: Query) -> Array:
    assert query.rhs is not None
    return query.form.solve(query.rhs)


# One for each output that vocabulary/outputs.py declares.
FORMULAS: dict[str, Callable[[Query], Array | Factors]] = {
    "covariance": lambda q: q.definite(q.form.covariance),
    "precision": lambda q: q.definite(q.form.precision),
    "correlation": lambda q: _unit_diagonal(q.definite(q.form.covariance)),
    "partial_correlation": lambda q: _unit_diagonal(q.definite(q.form.precision), sign=-1),
    "variances": lambda q: q.form.diagonal(),
    "eigenvalues": lambda q: q.form.eigenvalues(),
    "factors": lambda q: q.form.factors(),
    "mahalanobis": lambda q: q.form.mahalanobis(q.deviations),
    "log_likelihood": lambda q: q.form.log_likelihood(q.deviations),
    "solution": _solution,
}


def compute(name: str, query: Query) -> Array | Factors:
    checkpoint()
    result = FORMULAS[name](query)
    for array in result.values() if isinstance(result, dict) else [result]:
        require_finite_result(name, array)
    return result


def require_finite_result(name: str, result: Array | float) -> None:
    if not np.isfinite(result).all():
        raise UnusableError(
            "out_of_range",
            f"`{name}` overflows float64 for these data. Bring the units closer to 1 and to each "
            "other, or try method=blend.",
        )
