"""How far an estimate is from the truth. Each is zero at the truth."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form, Triangular
from widecov.core.number_fields import COMPLEX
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


def sinr(estimate: Form, truth: Form) -> float:
    """In dB, what the beam w = Σ̂⁻¹a loses beside the best one, for a signal from broadside.

    Both forms are over the parts of complex variables, and a is a vector of ones.
    """
    steering = np.tile([[1.0, 0.0]], truth.size // 2)
    beam = estimate.solve(steering)
    gain = np.vdot(beam, steering) ** 2 / np.vdot(truth.multiply(beam), beam)
    return max(float(10 * np.log10(truth.mahalanobis(steering)[0] / gain)), 0.0)


LOSSES: dict[str, Callable[[Form, Form], float]] = {
    loss.__name__: loss for loss in (stein, inverse_stein, frobenius, minimum_variance)
}


# A complex matrix's loss, over that of the covariance of its parts.
_OF_COMPLEX = {"stein": 0.5, "inverse_stein": 0.5, "frobenius": 2.0, "minimum_variance": 2.0}


STUDY_LOSSES = (*LOSSES, "sinr")


def loss_of(name: str, estimate: Form, truth: Form, parts: int) -> float:
    if name == "sinr":
        return sinr(estimate, truth)
    return LOSSES[name](estimate, truth) * (_OF_COMPLEX[name] if parts == 2 else 1)


def all_losses(estimate: Form, truth: Form, parts: int = 1) -> dict[str, float]:
    losses = {name: loss_of(name, estimate, truth, parts) for name in LOSSES}
    if not np.isfinite(list(losses.values())).all():
        raise UnusableError(
            "out_of_range",
            "A loss overflows float64. Give the estimate and `truth` the same, moderate units.",
        )
    return losses


def as_form(matrix: NDArray[Any], name: str, epsilon: float) -> Form:
    """A caller's finite, square matrix, refused unless it is a covariance.

    A complex one gives the covariance of its variables' parts.
    """
    diagonal, parts = np.diagonal(matrix).real, 1 + (matrix.dtype.kind == "c")
    if (diagonal <= 0).any():
        index = int(np.argmax(diagonal <= 0)) + 1
        raise _not_definite(name, f"the variance at row {index}, column {index} is not positive")
    deviations = np.sqrt(diagonal)
    asymmetry = np.abs(matrix - matrix.conj().T) / deviations / deviations[:, None]
    if asymmetry.max() > max(1e-8, 8 * epsilon):
        row, column = np.add(np.unravel_index(asymmetry.argmax(), asymmetry.shape), 1)
        rule, of = ("symmetric", "") if parts == 1 else ("Hermitian", "the conjugate of ")
        raise UnusableError(
            "not_symmetric",
            f"`{name}` must be {rule}, but row {row}, column {column} differs from {of}row "
            f"{column}, column {row}. Send the whole covariance matrix, both triangles.",
        )
    symmetric = matrix / 2 + matrix.conj().T / 2
    if parts == 2:
        symmetric, deviations = COMPLEX.split_matrix(symmetric / 2), deviations.repeat(2)
    try:
        form = Triangular.from_dense(symmetric)
    except np.linalg.LinAlgError:
        raise _not_definite(name, "it has a zero or negative eigenvalue") from None
    dependent = np.diagonal(form.rows) <= np.sqrt(len(matrix) * np.finfo(float).eps) * deviations
    if dependent.any():
        raise _not_definite(
            name, f"row {dependent.argmax() // parts + 1} depends on the rows above it"
        )
    return form


def _not_definite(name: str, cause: str) -> UnusableError:
    return UnusableError(
        "not_positive_definite",
        f"`{name}` must be positive definite, but {cause}. Send a covariance matrix of full rank.",
    )
