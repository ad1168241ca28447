"""One set of folds, for the p-values and the error bars of a fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.estimators.cholesky import Cholesky
from widecov.core.forms import Form
from widecov.core.held_out import doubts
from widecov.core.held_out.error_bars import ErrorBars, ErrorTally
from widecov.core.held_out.folds import ScaleReference, Scores, fold_counts, refits
from widecov.core.held_out.p_values import Calibration, DistanceTally, cell_counts
from widecov.core.held_out.training_rows import TrainingRows, influential_rows
from widecov.core.linalg import Array
from widecov.core.method import Estimate, Method, blamed_on_method
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FEWEST_SAMPLES
from widecov.core.samples.sample import Sample
from widecov.core.splits import FoldPlan
from widecov.core.treatments import dependent_rows
from widecov.core.treatments.pipeline import Recipe, design_of
from widecov.errors import UnusableError

_ERRATIC_CHOLESKY = (
    "With gaps or covariates in `data`, the distances of `cholesky` differ too much from fit to "
    "fit. Use method=blend."
)


class TooFewRowsError(UnusableError):
    """There are too few distinct rows to hold any out. The detail follows an output's name."""

    def __init__(self, count: int) -> None:
        super().__init__(
            "too_few_samples",
            f"holds samples out, and needs {FEWEST_SAMPLES} distinct ones that the others can "
            f"predict; there are {count}.",
        )


@dataclass(frozen=True)
class WholeFit:
    """What the folds need of the fit to all the rows, so that its sample can be freed."""

    method: Method  # with nothing left to choose, so that each fold's fit is of the same kind
    form: Form
    mean: Array  # p
    constant: NDArray[np.bool_]  # p: which variables do not vary
    is_erratic: bool  # whether the method's scale jumps from fit to fit
    scale_reference: ScaleReference | None

    @classmethod
    def of(cls, method: Method, estimate: Estimate, sample: Sample) -> Self:
        """Return what the folds need of the `estimate` that `method` has made of `sample`."""
        form, is_erratic = estimate.form, method.has_erratic_scale
        reference = ScaleReference.of(form, sample) if is_erratic else None
        settled = estimate.settled or method
        return cls(settled, form, sample.mean, sample.constant, is_erratic, reference)


class CrossValidation:
    """The refits of one method with rows held out, and what was asked to be measured on them."""

    def __init__(
        self, fit: WholeFit, data: Dataset, recipe: Recipe, *, distances: bool, errors: bool
    ) -> None:
        """Fit the folds, and tally their `distances` for p-values and `errors` for error bars.

        Raises:
            UnusableError: There are too few rows, or a fit to some of them failed.
        """
        self._fit, self._data, self._recipe = fit, data, recipe
        n, p = data.fitted_shape
        self._fine, self._coarse = fold_counts(fit.method.price(n, p).refit_operations)
        # Dependent rows are looked for whatever the method, or a duplicate would vouch for a row.
        self._plan = plan = FoldPlan.of(data, replace(recipe, uses_folds=True))
        whole, distinct = plan.whole.data, plan.dependence.distinct
        if len(distinct) < FEWEST_SAMPLES:
            raise TooFewRowsError(len(distinct))
        values = whole.values[distinct] if plan.dependence.has_duplicates else whole.values
        self._apart, correlation = doubts.rows_apart(values, plan.design.only(distinct))
        del values
        weights = dependent_rows.merged_weights(whole, plan.dependence)
        self._mean_error = design_of(whole, recipe.center).only(distinct).error_of_fit(weights)

        self._distances = DistanceTally(cell_counts(p), data.field)
        self._errors = ErrorTally(p, is_erratic=fit.is_erratic)
        tallies: list[DistanceTally | ErrorTally] = [self._distances] if distances else []
        also_scored = influential_rows(whole) if distances else None
        scores = self._run(self._fine, [*tallies, *[self._errors] * errors], also_scored)
        if (count := sum(len(each.numbers) for each in scores)) < FEWEST_SAMPLES:
            raise TooFewRowsError(count)
        self._doubt = doubts.about_correlation(self._apart, correlation)
        self._doubt = self._doubt or doubts.about_drift(scores)

    def _run(
        self,
        folds: int,
        tallies: list[DistanceTally | ErrorTally],
        also_scored: NDArray[np.bool_] | None = None,
    ) -> list[Scores]:
        """Refit without each of so many folds, for the `tallies`, and return each fold's scores.

        The distances that it returns are on the whole fit's scale.
        """
        fit, plan, scores = self._fit, self._plan.refolded(folds, self._apart), []
        own = replace(self._recipe, ddof=None)
        for refit in refits(fit.method, plan, own, fit.scale_reference, also_scored):
            with blamed_on_method(fit.method):
                for tally in tallies:
                    tally.add(refit)
            distances = refit.scores.distances * np.exp(refit.shift)
            scores.append(replace(refit.scores, distances=distances))
            del refit
        return scores

    def calibration(self) -> tuple[Calibration, TrainingRows | None]:
        """Return the held-out distances for p-values, and the training rows' own.

        It may fit a second, coarser set of folds.
        """
        data, tally, warning = self._data, self._distances, self._doubt
        if len(self._plan.dependence.distinct) >= self._fine and not self._fit.scale_reference:
            self._run(self._coarse, [coarse := DistanceTally(tally.counts[-1:], data.field)])
            tally.extrapolate(coarse)
        if isinstance(self._fit.method, Cholesky) and (
            data.has_gaps or data.covariates is not None
        ):
            warning = f"{warning} {_ERRATIC_CHOLESKY}" if warning else _ERRATIC_CHOLESKY
        found = Calibration(tally.counts, tally.logs, tally.weights, *self._mean_error, warning)
        return found, self._training_rows()

    def _training_rows(self) -> TrainingRows | None:
        """Return the hashes and held-out distances of the influential rows, if there are any."""
        data, whole, tally = self._data, self._plan.whole.data, self._distances
        if not (chosen := influential_rows(data)).any():
            return None
        logs, places = np.full(len(whole.values), np.nan), np.full(len(whole.values), -1)
        logs[tally.numbers], logs[tally.other_numbers] = tally.logs[-1], tally.other_logs
        places[tally.numbers] = np.arange(len(tally.numbers))
        # A duplicate is scored as the first of its group, and a row derived from others not at all.
        firsts, kept = self._plan.dependence.firsts, np.ones(len(chosen), bool)
        kept[list(self._plan.found.derived)] = False
        own_logs, own_places = np.full(len(chosen), np.nan), np.full(len(chosen), -1)
        own_logs[kept], own_places[kept] = logs[firsts], places[firsts]
        values = data.values if chosen.all() else data.values[chosen]
        return TrainingRows.of(values, self._fit.mean, own_logs[chosen], own_places[chosen])

    def error_bars(self) -> ErrorBars:
        """Return the held-out errors for `solution_sd` and `filled_sd`. Call it only once."""
        fit, parts, robust = self._fit, self._data.parts, self._recipe.robust
        with blamed_on_method(fit.method):
            found = self._errors.error_bars(
                fit.form, fit.constant, self._mean_error, parts=parts, robust=robust
            )
        return replace(found, warning=self._doubt)
