"""How far an estimate is from the truth. Each is zero at the truth."""

from collections.abc import Callable

import numpy as np

from widecov.core.forms import Form, Triangular
from widecov.core.linalg import Array
from widecov.errors import UnusableError


def stein(estimate: Form, truth: Form) -> float:
    """tr(Σ̂Σ⁻¹) − log det(Σ̂Σ⁻¹) − p"""
    trace = float(np.vdot(estimate.covariance, truth.precision))
    return max(trace - estimate.log_det() + truth.log_det() - truth.size, 0.0)


def inverse_stein(estimate: Form, truth: Form) -> float:
    return stein(truth, estimate)


def frobenius(estimate: Form, truth: Form) -> float:
    difference = estimate.covariance - truth.covariance
    return float(np.vdot(difference, difference))


def minimum_variance(estimate: Form, truth: Form) -> float:
    """p · tr(Σ̂⁻¹ΣΣ̂⁻¹) / tr(Σ̂⁻¹)² − p / tr(Σ⁻¹)"""
    weights = estimate.precision / np.trace(estimate.precision)
    achieved = float(np.vdot(weights @ truth.covariance, weights))
    return max(truth.size * (achieved - 1 / float(np.trace(truth.precision))), 0.0)


LOSSES: dict[str, Callable[[Form, Form], float]] = {
    loss.__name__: loss for loss in (stein, inverse_stein, frobenius, minimum_variance)
}


def all_losses(estimate: Form, truth: Form) -> dict[str, float]:
    losses = {name: loss(estimate, truth) for name, loss in LOSSES.items()}
    if not np.isfinite(list(losses.values())).all():
        raise UnusableError(
            "out_of_range",
            "A loss overflows float64. Give the estimate and `truth` the same, moderate units.",
        )
    return losses


def as_form(matrix: Array, name: str, epsilon: float) -> Form:
    """A caller's finite, square matrix, refused unless it is a covariance."""
    diagonal = np.diagonal(matrix)
    if (diagonal <= 0).any():
        index = int(np.argmax(diagonal <= 0)) + 1
        raise _not_definite(name, f"the variance at row {index}, column {index} is not positive")
    deviations = np.sqrt(diagonal)
    asymmetry = np.abs(matrix - matrix.T) / deviations / deviations[:, None]
    if asymmetry.max() > max(1e-8, 8 * epsilon):
        row, column = np.add(np.unravel_index(asymmetry.argmax(), asymmetry.shape), 1)
        raise UnusableError(
            "not_symmetric",
            f"`{name}` must be symmetric, but row {row}, column {column} differs from row "
            f"{column}, column {row}. Send the whole covariance matrix, both triangles.",
        )
    symmetric = matrix / 2 + matrix.T / 2
    try:
        form = Triangular.from_dense(symmetric)
    except np.linalg.LinAlgError:
        raise _not_definite(name, "it has a zero or negative eigenvalue") from None
    dependent = np.diagonal(form.rows) <= np.sqrt(len(matrix) * np.finfo(float).eps) * deviations
    if dependent.any():
        raise _not_definite(name, f"row {dependent.argmax() + 1} depends on the rows above it")
    return form


def _not_definite(name: str, cause: str) -> UnusableError:
    return UnusableError(
        "not_positive_definite",
        f"`{name}` must be positive definite, but {cause}. Send a covariance matrix of full rank.",
    )
