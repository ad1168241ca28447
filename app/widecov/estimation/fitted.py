"""The result of a fit: all that its outputs need, and none of the samples."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.breakdown import require_finite_result
from widecov.core.forms import Form, Scaled
from widecov.core.held_out.error_bars import ErrorBars
from widecov.core.held_out.p_values import Calibration
from widecov.core.held_out.training_rows import TrainingRows
from widecov.core.linalg import Array
from widecov.core.samples.sample import RegressorEffects
from widecov.estimation.inputs.alignment import Rows, Variables
from widecov.estimation.outputs.structure import Structure
from widecov.estimation.outputs.wanted import Wanted
from widecov.runtime.caching import copy_with
from widecov.runtime.guard import Cost

_LOSS_POWERS = {"frobenius": 2, "minimum_variance": 1}  # of the variances' unit; others have none


@dataclass(frozen=True)
class Refusal:
    """An error that a fit keeps, to raise when someone asks for the output that it concerns."""

    code: str
    detail: str


@dataclass(frozen=True)
class Fitted:
    """A fitted covariance, with its mean, its variables and the fields of its replies."""

    form: Form  # for complex variables, it and the mean run over their real and imaginary parts
    mean: Array  # p
    variables: Variables
    structure: Structure
    scaled_condition: float  # the condition number at unit diagonal, or a harmless bound on it
    summary: dict[str, Any]  # the fields of a reply, less the mean and the outputs
    effects: RegressorEffects | None = None  # of the covariates
    calibration: Calibration | Refusal | None = None  # for `p_value`
    substitute: "Fitted | None" = None  # of a stored fit, for what its own form cannot give
    periods: float | None = None  # how many samples the form and the mean are the sum of, unless 1
    error_bars: ErrorBars | Refusal | None = None  # for `solution_sd` and `filled_sd`
    training_rows: TrainingRows | None = None  # so that `p_value` knows them among its points
    confounded: NDArray[np.bool_] | None = None  # which rows of the output `effects` are arbitrary

    @property
    def reply_mean(self) -> NDArray[Any]:
        """The mean (p) as a reply gives it, which is complex if the data were."""
        return self.variables.field.join(self.mean)

    def cost_of(self, wanted: Wanted, rows: Rows) -> Cost:
        """Return the cost of computing the wanted outputs for these rows, and of writing them."""
        held_out = len(self.error_bars.held_out) if isinstance(self.error_bars, ErrorBars) else 0
        return self.structure.cost_of_outputs(wanted, self.variables, rows, held_out)

    def copy_for_one_use(self) -> "Fitted":
        """Return a shallow copy, so that dense matrices cached in one use are freed with it."""
        substitute = self.substitute and self.substitute.copy_for_one_use()
        return copy_with(self, form=_shallow_copy(self.form), substitute=substitute)

    def with_reply_fields(self, **fields: Any) -> "Fitted":
        """Return the fit with more fields for its replies, such as a named model's `version`."""
        substitute = self.substitute and self.substitute.with_reply_fields(**fields)
        return replace(self, summary=self.summary | fields, substitute=substitute)

    def summed_over(self, periods: float) -> "Fitted":
        """Return the fit for a sum of that many independent samples: periods·Σ̂ and periods·mean."""
        if periods == 1:
            return self
        form, summary = self.form, dict(self.summary)
        inner, scale = (form.inner, form.scale) if isinstance(form, Scaled) else (form, 1.0)
        diagnostics = summary["diagnostics"] = dict(summary["diagnostics"])
        diagnostics["trace"] *= periods
        diagnostics["log_det"] += summary["n_variables"] * math.log(periods)
        if "losses" in summary:
            summary["losses"] = losses_of_sum(summary["losses"], periods)
        form = Scaled(inner, np.full(form.size, math.sqrt(periods)) * scale)
        summed = replace(
            self, form=form, mean=self.mean * periods, summary=summary, periods=periods
        )
        if isinstance(self.error_bars, ErrorBars):
            return replace(summed, error_bars=self.error_bars.summed_over(periods))
        return summed


def losses_of_sum(losses: dict[str, float], periods: float) -> dict[str, float]:
    """Return the losses once the estimate and the truth are both multiplied by `periods`."""
    scaled = {name: loss * periods ** _LOSS_POWERS.get(name, 0) for name, loss in losses.items()}
    require_finite_result("losses", sum(scaled.values()))
    return scaled


def _shallow_copy(form: Form) -> Form:
    """Copy a covariance form and the forms nested in it, sharing all their arrays."""
    nested = {k: _shallow_copy(v) for k, v in vars(form).items() if isinstance(v, Form)}
    return copy_with(form, **nested)
