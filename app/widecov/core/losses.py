"""Losses: how far an estimate Σ̂ is from the true covariance Σ. Each is zero where Σ̂ = Σ.

See "Losses" in docs/methods.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form, Triangular
from widecov.core.number_fields import field_of
from widecov.errors import UnusableError


def stein(estimate: Form, truth: Form) -> float:
    """Return Stein's loss of an estimate Σ̂ for the truth Σ, tr(Σ̂Σ⁻¹) − log det(Σ̂Σ⁻¹) − p."""
    trace = float(np.vdot(estimate.covariance, truth.precision))
    return max(trace - estimate.log_det() + truth.log_det() - truth.size, 0.0)


def inverse_stein(estimate: Form, truth: Form) -> float:
    """Return Stein's loss with estimate Σ̂ and truth Σ swapped, tr(ΣΣ̂⁻¹) − log det(ΣΣ̂⁻¹) − p."""
    return stein(truth, estimate)


def frobenius(estimate: Form, truth: Form) -> float:
    """Return the sum of the squared differences between the estimated and true covariances."""
    difference = estimate.covariance - truth.covariance
    return float(np.vdot(difference, difference))


def minimum_variance(estimate: Form, truth: Form) -> float:
    """Return the excess variance of minimum-variance portfolios that are built on the estimate.

    For the estimate Σ̂ and the truth Σ, it is p · tr(Σ̂⁻¹ΣΣ̂⁻¹) / tr(Σ̂⁻¹)² − p / tr(Σ⁻¹).
    """
    weights = estimate.precision / np.trace(estimate.precision)
    achieved = float(np.vdot(weights @ truth.covariance, weights))
    return max(truth.size * (achieved - 1 / float(np.trace(truth.precision))), 0.0)


def sinr(estimate: Form, truth: Form) -> float:
    """Return the decibels of signal to interference and noise that the beam w = Σ̂⁻¹a loses.

    The loss is relative to the best beam, for a signal from broadside, so a is a vector of ones.
    Both forms are over the real and imaginary parts of complex variables.
    """
    steering = np.tile([[1.0, 0.0]], truth.size // 2)
    beam = estimate.solve(steering)
    gain = np.vdot(beam, steering) ** 2 / np.vdot(truth.multiply(beam), beam)
    return max(float(10 * np.log10(truth.mahalanobis(steering)[0] / gain)), 0.0)


LOSSES: dict[str, Callable[[Form, Form], float]] = {
    loss.__name__: loss for loss in (stein, inverse_stein, frobenius, minimum_variance)
}
STUDY_LOSSES = (*LOSSES, "sinr")
# A complex matrix's loss, over that of the covariance of its real and imaginary parts.
_COMPLEX_RATIOS = {"stein": 0.5, "inverse_stein": 0.5, "frobenius": 2.0, "minimum_variance": 2.0}


def loss_of(name: str, estimate: Form, truth: Form, parts: int) -> float:
    """Return the estimate's loss of that `name`; for complex matrices if `parts` is 2."""
    if name == "sinr":
        return sinr(estimate, truth)
    return LOSSES[name](estimate, truth) * (_COMPLEX_RATIOS[name] if parts == 2 else 1)


def all_losses(estimate: Form, truth: Form, parts: int = 1) -> dict[str, float]:
    """Return each of `LOSSES` by name, or raise `out_of_range` if one overflows."""
    losses = {name: loss_of(name, estimate, truth, parts) for name in LOSSES}
    if not np.isfinite(list(losses.values())).all():
        raise UnusableError(
            "out_of_range",
            "A loss overflows float64. Give the estimate and `truth` the same, moderate units.",
        )
    return losses


def checked_covariance_form(matrix: NDArray[Any], name: str, epsilon: float) -> Form:
    """Return a caller's finite p × p matrix as a form, or refuse it if it is no covariance.

    `name` is what a refusal calls the matrix, and `epsilon` is the relative precision in which it
    arrived. A complex matrix gives the covariance of the real and imaginary parts (2p × 2p).
    """
    diagonal, field = np.diagonal(matrix).real, field_of(matrix)
    if (diagonal <= 0).any():
        index = int(np.argmax(diagonal <= 0)) + 1
        raise _not_definite(name, f"the variance at row {index}, column {index} is not positive")
    deviations = np.sqrt(diagonal)
    symmetric = hermitian_part(matrix, deviations, name, epsilon)
    symmetric /= field.parts  # the parts share a variable's variance
    symmetric, deviations = field.split_matrix(symmetric), deviations.repeat(field.parts)
    try:
        form = Triangular.from_dense(symmetric)
    except np.linalg.LinAlgError:
        raise _not_definite(name, "it has a zero or negative eigenvalue") from None
    dependent = np.diagonal(form.rows) <= np.sqrt(len(matrix) * np.finfo(float).eps) * deviations
    if dependent.any():
        row = dependent.argmax() // field.parts + 1
        raise _not_definite(name, f"row {row} depends on the rows above it")
    return form


def hermitian_part(
    matrix: NDArray[Any], deviations: NDArray[Any], name: str, epsilon: float
) -> NDArray[Any]:
    """Return a caller's matrix made exactly symmetric, or refuse it if it is not nearly so.

    `deviations` (p) are the roots of its diagonal, and `epsilon` the precision that it arrived in.
    """
    asymmetry = np.abs(matrix - matrix.conj().T) / deviations / deviations[:, None]
    if asymmetry.max() > max(1e-8, 8 * epsilon):
        row, column = np.add(np.unravel_index(asymmetry.argmax(), asymmetry.shape), 1)
        is_real = field_of(matrix).parts == 1
        rule, of = ("symmetric", "") if is_real else ("Hermitian", "the conjugate of ")
        raise UnusableError(
            "not_symmetric",
            f"`{name}` must be {rule}, but row {row}, column {column} differs from {of}row "
            f"{column}, column {row}. Send the whole covariance matrix, both triangles.",
        )
    return np.asarray(matrix / 2 + matrix.conj().T / 2)


def _not_definite(name: str, cause: str) -> UnusableError:
    """Return the error for the caller's matrix `name`, which is not positive definite."""
    return UnusableError(
        "not_positive_definite",
        f"`{name}` must be positive definite, but {cause}. Send a covariance matrix of full rank.",
    )
