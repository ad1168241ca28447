"""The first of two steps: tables and options in, a small fitted object out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from widecov.core.breakdown import require_no_nan
from widecov.core.forms import Form
from widecov.core.linalg import Array
from widecov.core.losses import all_losses
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.effects import Effects
from widecov.core.treatments.pipeline import to_sample
from widecov.estimation import costs
from widecov.estimation.costs import Structure
from widecov.estimation.inputs.alignment import Rows, Variables
from widecov.estimation.inputs.intake import take_in
from widecov.estimation.options.requests import FitOptions
from widecov.estimation.outputs import diagnostics
from widecov.estimation.warnings import about_fit
from widecov.estimation.warnings.about_links import LinkCheck
from widecov.runtime.guard import UNGUARDED, Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table


@dataclass(frozen=True)
class Fitted:
    """All that outputs need. It holds none of the samples."""

    form: Form
    mean: Array  # p
    variables: Variables
    structure: Structure
    scaled_condition: float  # the condition number at unit diagonal, or a harmless bound on it
    summary: dict[str, Any]  # the fields of a reply, less the mean and the outputs
    effects: Effects | None = None  # of the covariates


def fit(tables: dict[str, Table], options: FitOptions, guard: Guard = UNGUARDED) -> Fitted:
    """`tables` holds `data` (n × p) and perhaps `truth` (p × p), and is emptied."""
    return fit_for_use(tables, options, guard, lambda structure: Cost())[0]


def fit_for_use(
    tables: dict[str, Table], options: FitOptions, guard: Guard, use: Callable[[Structure], Cost]
) -> tuple[Fitted, Rows]:
    """Also admits the cost of a use that is to follow, and matches the rows that it will need."""
    method, standardize, truth = options.build(), options.standardize, "truth" in tables

    def cost_for(data: Dataset) -> Cost:
        method.check_weights(data.weights)
        n, p = data.values.shape
        structure = Structure.of(method, n, p, standardize=standardize)
        return costs.fitting([method], n, p, truth=truth) + use(structure)

    data, intake = take_in(tables, options, guard, cost_for)
    with blas_threads(intake.operations), guard.stage("fit"):
        treatments = options.treatments.for_method(method)
        sample, link_check = to_sample(data, treatments), LinkCheck.of(data, treatments)
        del data  # so that the body can be freed before the fit
        estimate = method.estimate(sample)
        with method.blamed():
            diagonal = require_no_nan(estimate.form.rough_diagonal())
        figures, scaled_condition = diagnostics.figures(estimate.form, diagonal, sample)
        summary: dict[str, Any] = {"method": method.name, "parameters": estimate.parameters}
        summary |= intake.summary(sample, link_check) | {"diagnostics": figures}
        kept, known = intake.variables.kept, {notice.code for notice in estimate.notices}
        found = about_fit.notices(method, estimate.form, diagonal, sample, kept)
        summary["warnings"] += [*estimate.notices, *(n for n in found if n.code not in known)]
        summary["warnings"] += about_fit.ill_conditioned(scaled_condition)
        if sample.population is not None:
            summary["losses"] = all_losses(estimate.form, sample.population)
    # The other regressors stand for directions that the rows had lost, and points have none.
    count = intake.variables.regressors
    effects = sample.effects.leading(count) if sample.effects and count else None
    structure = Structure.of(method, sample.n, sample.p, standardize=standardize)
    fitted = Fitted(
        estimate.form, sample.mean, intake.variables, structure, scaled_condition, summary, effects
    )
    return fitted, intake.rows
