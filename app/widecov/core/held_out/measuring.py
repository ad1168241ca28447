"""One set of folds, for the p-values and the error bars of a fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from widecov.core.estimators.cholesky import Cholesky
from widecov.core.forms import Form
from widecov.core.held_out import doubts
from widecov.core.held_out.error_bars import ErrorBars, ErrorTally
from widecov.core.held_out.folds import ScaleReference, Scores, fold_counts, probes_of, refits
from widecov.core.held_out.p_values import Calibration, DistanceTally, cell_counts
from widecov.core.held_out.training_rows import TrainingRows, influential_rows
from widecov.core.held_out.unseen import QuietVariables
from widecov.core.method import Estimate, Method, blamed_on_method
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FEWEST_SAMPLES
from widecov.core.samples.sample import Sample
from widecov.core.splits import FoldPlan
from widecov.core.treatments import dependent_rows
from widecov.core.treatments.pipeline import Recipe, design_of
from widecov.core.treatments.robust import cap_outlying_rows
from widecov.errors import UnusableError

_Tally = DistanceTally | ErrorTally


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
    scale_reference: ScaleReference | None  # if the method's scale jumps from fit to fit

    @classmethod
    def of(cls, method: Method, estimate: Estimate, sample: Sample) -> Self:
        """Return what the folds need of the `estimate` that `method` has made of `sample`."""
        reference = ScaleReference.of(estimate.form, sample) if method.has_erratic_scale else None
        return cls(estimate.settled or method, estimate.form, reference)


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
        self._fine, self._coarse = fold_counts(fit.method.price(n, p))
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

        reference = fit.scale_reference
        rescales = reference is not None and reference.suits_distances
        self._distances = DistanceTally(cell_counts(p), data.field, rescales=rescales)
        self._errors = ErrorTally(
            fit.form, len(distinct), self._fine, is_erratic=reference is not None
        )
        asked: dict[_Tally, bool] = {self._distances: distances, self._errors: errors}
        also_scored = influential_rows(whole) if distances else None
        scores = self._run(self._fine, [tally for tally in asked if asked[tally]], also_scored)
        if (count := sum(len(each.numbers) for each in scores)) < FEWEST_SAMPLES:
            raise TooFewRowsError(count)
        self._doubt = doubts.about_correlation(self._apart, correlation)
        self._doubt = self._doubt or doubts.about_drift(scores)

    def _run(
        self,
        folds: int,
        tallies: list[_Tally],
        also_scored: NDArray[np.bool_] | None = None,
    ) -> list[Scores]:
        """Refit without each fold in turn, add it to the `tallies`, and return each fold's scores.

        `folds` is their number. The distances that it returns are on the whole fit's scale.
        """
        fit, plan, scores = self._fit, self._plan.refolded(folds, self._apart), []
        own, draws = replace(self._recipe, ddof=None), self._errors in tallies
        reference = fit.scale_reference
        for refit in refits(fit.method, plan, own, reference, also_scored, draws_gaps=draws):
            with blamed_on_method(fit.method):
                for tally in tallies:
                    tally.add(refit)
            distances = refit.scores.distances * np.exp(refit.shift * self._distances.rescales)
            scores.append(replace(refit.scores, distances=distances))
            del refit
        return scores

    def calibration(self) -> tuple[Calibration, TrainingRows | None]:
        """Return the held-out distances for p-values, and the training rows' own.

        It may fit a second, coarser set of folds.
        """
        data, tally = self._data, self._distances
        if len(self._plan.dependence.distinct) >= self._fine and not tally.rescales:
            self._run(self._coarse, [coarse := DistanceTally(tally.counts[-1:], data.field)])
            tally.extrapolate(coarse)
        warning = doubts.together([self._doubt, doubts.about_p_values_of(self._fit.method, data)])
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
        rows = data if chosen.all() else data.only_samples(chosen)
        return TrainingRows.of(rows, own_logs[chosen], own_places[chosen])

    def error_bars(self) -> ErrorBars:
        """Return the held-out errors for `solution_sd` and `filled_sd`. Call it only once."""
        fit, data, recipe = self._fit, self._data, self._recipe
        capped = data
        if recipe.robust:  # or one wild row would set the size of every quiet variable's moves
            capped = cap_outlying_rows(data, design_of(data, recipe.center))[0]
        quiet = QuietVariables.of(capped.values)
        is_wide = data.parts * len(self._plan.dependence.distinct) < fit.form.size
        with blamed_on_method(fit.method):
            bars = self._errors.error_bars(
                quiet, self._mean_error, parts=data.parts, robust=recipe.robust
            )
            if isinstance(fit.method, Cholesky) and fit.scale_reference and is_wide:
                probes = probes_of(fit.scale_reference.deviations)
                bars = bars.for_interpolating_fit(fit.form, probes)
        said = [
            self._doubt,
            doubts.about_short_histories(self._errors.counts, data),
            doubts.about_quiet_variables(quiet, data),
            doubts.about_error_bars_of(fit.method, data),
        ]
        return replace(bars, warning=doubts.together(said))
