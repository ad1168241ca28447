"""`ledoit_wolf` with the caller's `prior` as its target: Σ̂ = (1 − s) S + s F.

F is the prior at the trace of S, so that an identity matrix gives the usual estimate.

The intensity is s = Σᵢⱼ Var(Sᵢⱼ) / ‖S − F‖², held between 0 and 1.
"""

from dataclasses import dataclass

import numpy as np

from widecov.core.estimators.shrinkage_targets import ROUNDING, SATURATED
from widecov.core.forms import Triangular
from widecov.core.linalg import Array, add_to_diagonal, mirror_upper, row_squares
from widecov.core.method import Estimate, Informable, Method, Price
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError
from widecov.vocabulary.warnings import FitWarning, Notice

_SINGULAR = 1e-8  # of a variable's variance, if the earlier ones leave less of it
_DIAGONAL_SHARE = 0.1  # of a target that would leave the estimate singular
_IGNORED = 1e-10  # a shrinkage below this counts as none


@dataclass(frozen=True)
class TowardPrior(Informable):
    """Linear shrinkage toward a prior, by Ledoit and Wolf's intensity or the `shrinkage` given."""

    name = "ledoit_wolf"
    takes_weights = True
    takes_knowledge = ("prior",)

    shrinkage: float | None

    @property
    def knowledge(self) -> tuple[str, ...]:
        """The name of the one array that it is given: "prior"."""
        return self.takes_knowledge

    def informed_by(self, knowledge: tuple[str, ...]) -> Method:
        """Return this method, which has its prior already."""
        return self

    def fit(self, sample: Sample) -> Estimate:
        """Shrink the sample covariance toward the prior, and mend the result if it is singular."""
        rows = sample.values * np.sqrt(sample.degrees / sample.effective_samples / sample.m)
        unit = float(row_squares(rows).sum()) / sample.p
        rows /= np.sqrt(unit)  # so that no fourth power overflows
        covariance, target = mirror_upper(rows.T @ rows), _at_unit_variance(sample)
        shrinkage, notices = self.shrinkage, list[Notice]()
        if shrinkage is None:
            count = sample.effective_samples / sample.parts
            shrinkage = _intensity(rows, covariance, target, count)
            notices += _saturation_warnings(shrinkage)

        form = _mixed(covariance, target, shrinkage, unit)
        if form is None and self.shrinkage is None and shrinkage < _IGNORED:
            shrinkage = 1.0
            form = _mixed(covariance, target, shrinkage, unit)
            notices.append(FitWarning.SHRINKAGE_REPLACED(_NO_SHRINKAGE))
        if form is None:
            variances = np.diagonal(target).copy()
            target = add_to_diagonal((1 - _DIAGONAL_SHARE) * target, _DIAGONAL_SHARE * variances)
            form = _mixed(covariance, target, shrinkage, unit)
            notices.append(FitWarning.SHRINKAGE_REPLACED(_SINGULAR_TOGETHER))
        if form is None:
            raise too_little_shrinkage(shrinkage)
        return Estimate(form, {"shrinkage": shrinkage, "target": "prior"}, tuple(notices))

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of forming and factorising a few p × p matrices."""
        operations = 2.0 * p * p * (n + p + 100) + super().price(n, p).operations
        return Price(operations, operations, form_rank=p, dense_matrices=6)


_NO_SHRINKAGE = (
    "The Ledoit-Wolf formula gives no shrinkage here, as it does for any two centred samples, and "
    "that leaves a singular matrix. The prior alone was used. Set `shrinkage` to keep more of the "
    "samples."
)
_SINGULAR_TOGETHER = (
    "`prior` is singular, and the samples do not fill in what it lacks. Its correlations were "
    f"multiplied by {1 - _DIAGONAL_SHARE:g}. method=blend finds how far to trust them."
)


def too_little_shrinkage(shrinkage: float) -> UnusableError:
    """Return the error for a `shrinkage` that leaves the estimate singular."""
    return UnusableError(
        "no_estimate",
        f"A `shrinkage` of {shrinkage:g} leaves a singular matrix here. Set a higher one, or try "
        "standardize=true.",
    )


def _at_unit_variance(sample: Sample) -> Array:
    """Return the prior (p × p) in the units of the sample's values, at a mean variance of 1.

    A correlation matrix is in those units already if the sample is standardised. A variable
    that has no variance in the prior gets its own.
    """
    prior = sample.knowledge.prior
    assert prior
    deviations = np.sqrt(prior.variances).repeat(sample.parts)
    if not (known := deviations > 0).any():
        raise UnusableError("no_estimate", "`prior` is zero for all of these variables.")
    deviations = deviations if prior.is_correlation else deviations / sample.units
    deviations /= deviations.max()
    own = np.sqrt(sample.positive_variances / sample.variances.max())
    own *= np.linalg.norm(deviations) / np.linalg.norm(own[known])
    deviations = np.where(known, deviations, own)
    deviations /= np.sqrt(np.mean(deviations**2))
    correlations = sample.field.split_matrix(prior.correlations)
    return np.asarray(correlations * np.outer(deviations, deviations))


def _intensity(rows: Array, covariance: Array, target: Array, count: float) -> float:
    """Return the squared error of the `covariance` rowsᵀ rows over its distance from the target."""
    lengths, size = row_squares(rows), np.vdot(covariance, covariance)
    error, distance = lengths @ lengths - size / count, np.sum((covariance - target) ** 2)
    return float(np.clip(error / distance, 0, 1)) if distance > ROUNDING * size else 1.0


def _mixed(covariance: Array, target: Array, shrinkage: float, unit: float) -> Triangular | None:
    """Return the shrunk covariance times `unit` as a form, or None if it is singular."""
    mixed = (1 - shrinkage) * unit * covariance
    mixed += shrinkage * unit * target
    try:
        form = Triangular.from_dense(mixed)
    except np.linalg.LinAlgError:
        return None
    return form if np.all(np.diagonal(form.rows) ** 2 > _SINGULAR * np.diagonal(mixed)) else None


def _saturation_warnings(shrinkage: float) -> list[Notice]:
    """Warn if the formula keeps next to nothing of the samples."""
    message = (
        f"The shrinkage is {shrinkage:.3f}, so the estimate is almost the prior, and keeps next to "
        "nothing of the samples. To see how they differ from it, set `shrinkage` or try "
        "method=blend."
    )
    return [FitWarning.SHRINKAGE_SATURATED(message)] * (shrinkage > SATURATED)
