"""Ledoit and Wolf's two nonlinear shrinkage formulas, which smooth the spectrum with a kernel."""

from dataclasses import dataclass

import numpy as np

from widecov.core.estimators.eigenvalue_method import EigenvalueMethod, Spectrum, made_decreasing
from widecov.core.linalg import Array, add_to_diagonal, eigen
from widecov.core.method import Stackable
from widecov.core.samples.sample import Sample
from widecov.core.samples.stack import Stack, StackedEstimate
from widecov.errors import UnusableError

_FEWEST_DEGREES = 8  # below this the kernel is wide enough to reach negative eigenvalues


@dataclass(frozen=True)
class _KernelMethod(EigenvalueMethod, Stackable):
    """The base of the kernel shrinkage methods, which can fit many small samples at once."""

    def fit_stack(self, stack: Stack) -> StackedEstimate:
        """Estimate the dense covariance and precision of b samples, decomposed all at once.

        Their eigenvalues are then replaced one sample at a time.
        """
        squares, vectors, is_sound = eigen.stacked_eigenpairs(stack.values, stack.rank)
        b, nullity, seen = len(squares), stack.p - stack.rank, squares / stack.m
        values, rest, found = np.ones_like(squares), np.ones((b, 1)), {}
        zeros, constant = np.zeros(stack.p), np.zeros(stack.p, dtype=bool)
        for k in np.flatnonzero(is_sound).tolist():
            sample = Sample(stack.values[k], zeros, None, stack.centered, constant, zeros)
            vars(sample)["eigenpairs"] = eigen.Eigenpairs(seen[k], vectors[k])
            found[k] = new = self.eigenvalues(sample)
            values[k], rest[k] = new.values, new.null_value if nullity else new.values.min()

        def matrix(along: Array, elsewhere: Array) -> Array:
            weighted = vectors * (along - elsewhere)[..., None]
            return add_to_diagonal(weighted.mT @ vectors, elsewhere)

        return StackedEstimate(
            matrix(values, rest),
            matrix(1 / values, 1 / rest),
            np.log(values).sum(axis=1) + nullity * np.log(rest[:, 0]),
            squares,
            is_sound,
            [found[k].parameters if k in found else {} for k in range(b)],
            [found[k].notices if k in found else () for k in range(b)],
        )


@dataclass(frozen=True)
class NonlinearShrinkage(_KernelMethod):
    """Ledoit and Wolf's direct nonlinear shrinkage of each sample eigenvalue λ to a value d.

    f is a semicircle-kernel estimate of the eigenvalues' density, H its Hilbert transform, and c
    the variables per degree of freedom. For c ≤ 1, d = λ / ((π c λ f)² + (1 − c − π c λ H)²). For
    wide data, d = 1 / (π² λ (f² + H²)). Isotonic regression then puts the values in order.
    """

    name = "nonlinear_shrinkage"
    has_erratic_scale = True
    best_for = "The paper's strongest comparator (LW-NLS). Needs 8 degrees of freedom."
    source = (
        "Ledoit and Wolf (2017), Direct nonlinear shrinkage estimation of large-dimensional "
        "covariance matrices"
    )

    def shrink(self, spectrum: Spectrum, sample: Sample) -> tuple[Array, float]:
        """Return the shrunk eigenvalues (r) and the null space's, by a semicircle kernel.

        Raises `too_few_samples` below 8 degrees of freedom.
        """
        if (m := sample.m // sample.parts) < _FEWEST_DEGREES:
            raise UnusableError(
                "too_few_samples",
                f"`nonlinear_shrinkage` needs at least {_FEWEST_DEGREES + sample.centered} "
                f"samples; there are {sample.count}. Send more, or use method=blend.",
            )
        values, c, h = spectrum.values, spectrum.ratio, m**-0.35
        width = 2 * h * values
        x = (values[:, None] - values) / width
        root = np.sqrt(np.abs(1 - x**2))
        inside = np.abs(x) < 1
        kernel = 2 / (np.pi * width)
        density = np.where(inside, root, 0) @ kernel / len(values)
        # sign(x) √(x² − 1) − x, rationalised because it cancels for large |x|.
        transform = np.where(inside, -x, -np.sign(x) / (root + np.abs(x)))
        hilbert = transform @ kernel / len(values)
        if not spectrum.nullity:
            spread = np.pi * c * values
            shrunk = values / ((spread * density) ** 2 + (1 - c - spread * hilbert) ** 2)
            return made_decreasing(shrunk, 0.0, 0)
        shrunk = 1 / (np.pi**2 * values * (density**2 + hilbert**2))
        hilbert_at_zero = (1 - np.sqrt(1 - 4 * h**2)) / (2 * np.pi * h**2) * np.mean(1 / values)
        return made_decreasing(shrunk, 1 / (np.pi * (c - 1) * hilbert_at_zero), spectrum.nullity)


@dataclass(frozen=True)
class QuadraticInverseShrinkage(_KernelMethod):
    """Ledoit and Wolf's quadratic-inverse shrinkage of each sample eigenvalue λ to a value d.

    With c ≤ 1 variables per degree of freedom, 1 / d = ((1 − c)² + 2c (1 − c) θ + c² A²) / λ, where
    θ is the smoothed Stein shrinker and A its amplitude. For wide data, 1 / d = A² / λ. The values
    are then rescaled to the sample's trace.
    """

    name = "qis"
    has_erratic_scale = True
    best_for = "Frobenius and minimum-variance losses on well-behaved data, in closed form."
    source = "Ledoit and Wolf (2022), Quadratic shrinkage for large covariance matrices"

    def shrink(self, spectrum: Spectrum, sample: Sample) -> tuple[Array, float]:
        """Return the shrunk eigenvalues (r) and the null space's, keeping the sample's trace."""
        inverse, c = 1 / spectrum.values, spectrum.ratio
        h = min(c**2, c**-2) ** 0.35 / spectrum.p**0.35
        gap = inverse - inverse[:, None]
        weight = inverse / (gap**2 + (h * inverse) ** 2)
        theta = np.mean(weight * gap, axis=1)
        amplitude = theta**2 + np.mean(weight * h * inverse, axis=1) ** 2
        if spectrum.nullity:
            shrunk, null_value = 1 / (inverse * amplitude), 1 / ((c - 1) * inverse.mean())
        else:
            quadratic = (1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * amplitude
            shrunk, null_value = 1 / (inverse * quadratic), 0.0
        to_trace = spectrum.values.sum() / (shrunk.sum() + spectrum.nullity * null_value)
        return shrunk * to_trace, float(null_value * to_trace)
