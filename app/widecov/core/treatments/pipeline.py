"""From a Dataset to a Sample: the treatments that learn from the rows, in their order.

A fit, each fold of a comparison or a calibration, and each trial of a study all come through here.
The treatments are declared in estimation/treatments.py.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from widecov.core.floors import rare_move_floors
from widecov.core.method import Method, knowledge_given_to
from widecov.core.number_fields import REAL
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.samples.sample import Sample, plain_sample, summary_sample
from widecov.core.treatments import ddof, dependent_rows, gaps, log_ratios, pairing
from widecov.core.treatments.dependent_rows import lost_directions
from widecov.core.treatments.regression import Design, regress_out
from widecov.core.treatments.robust import cap_outlying_rows


@dataclass(frozen=True)
class Recipe:
    """How a Sample is to be made: the treatments that were asked for, and the method's needs."""

    center: bool = True
    fill: gaps.Fill | None = None
    ddof: int | None = None
    robust: bool = False
    standardize: bool = False
    # Of the method that the sample is for.
    uses_folds: bool = False
    uses_floors: bool = False
    takes_weights: bool = True
    knowledge: tuple[str, ...] = ()

    def for_method(self, method: Method) -> Self:
        """Return the recipe with the needs of this method."""
        return replace(
            self,
            uses_folds=method.tunes_itself,
            uses_floors=method.uses_floors,
            takes_weights=method.takes_weights,
            knowledge=knowledge_given_to(method),
        )

    def only_rescales(self, data: Dataset) -> bool:
        """Tell whether centring and standardising are all that there is to do to these data."""
        plain = Recipe(self.center, standardize=self.standardize, takes_weights=self.takes_weights)
        return self == plain and data.covariates is None and not needs_own_treatment(data)

    def holds_rows_out(self, data: Dataset) -> bool:
        """Tell whether the method or a treatment will predict some rows from the other rows.

        Cross-validation, `robust` and imputation do, and a duplicate row would mislead them.
        """
        return self.uses_folds or self.robust or (self.fill == "impute" and data.has_gaps)


def to_sample(data: Dataset, recipe: Recipe, dependence: RowDependence | None = None) -> Sample:
    """Treat the data (n × p) as the recipe says, and return independent rows for a method to fit.

    `data` is left untouched. The `dependence` among its rows is looked for unless it is given.
    """
    if data.knowledge.names:
        knowledge = data.knowledge.named(recipe.knowledge)
        sample = _treated(replace(data, knowledge=knowledge), recipe, dependence)
        return sample.with_findings(knowledge=knowledge)
    return _treated(data, recipe, dependence)


def _treated(data: Dataset, recipe: Recipe, dependence: RowDependence | None) -> Sample:
    """Apply the recipe's treatments to the data, in their order."""
    if data.summarised_count:
        return _from_cross_products(data, recipe)
    if dependence is None and recipe.only_rescales(data):
        sample = _centred_sample(data, recipe)
        sample = sample.standardized(overwrite=True) if recipe.standardize else sample
        return sample.with_findings(dependence=RowDependence.none(sample.n), rows=data.samples)
    if dependence is None and (spared := _sample_without_search(data, recipe)):
        return spared

    # First the steps that work on the cells as they were sent, with their gaps.
    found = dependence or dependence_to_undo(data, recipe)
    data, dependence = dependent_rows.drop_derived_rows(data, found)
    data = ddof.stretch_to_ddof(data, recipe.ddof, recipe.center, dependence)
    design = design_of(data, recipe.center).beside(dependence.lost)
    data = dependent_rows.merge_duplicates(
        data, dependence, design, count_repeats=recipe.takes_weights
    )
    design = design.only(dependence.distinct)
    data, taken = cap_outlying_rows(data, design) if recipe.robust else (data, 0.0)
    floors = rare_move_floors(data) if recipe.uses_floors else None
    data = gaps.fill_gaps(data, design, recipe.fill)

    # Then those that work on the deviations from the mean.
    rows, field, sums_to_zero = data.samples, data.field, data.sums_to_zero
    sample = _centred_sample(data, recipe)
    del data  # which may be a filled copy, and is as large as the sample
    if recipe.robust:
        sample = pairing.rescale_to_common_size(sample, design, field)
    contrasts = recipe.uses_folds and pairing.needs_contrasts(field)
    sample, kept = regress_out(sample, design, contrasts=contrasts)
    if sums_to_zero:
        sample = log_ratios.with_variance_in_sum(sample, is_searched=recipe.uses_folds)
    sample = sample.with_findings(
        dependence=found, rows=rows.only(kept), floors=floors, taken_from_sum=taken
    )
    sample = pairing.pair_with_quarter_turns(sample, field)
    return sample.standardized(overwrite=True) if recipe.standardize else sample


def _from_cross_products(data: Dataset, recipe: Recipe) -> Sample:
    """Return the sample for input=covariance, whose few rows have only the right cross-products."""
    assert data.summarised_count
    # As after a regression, which leaves n − ddof rows that need no centring.
    lost = declared if (declared := recipe.ddof or 0) > recipe.center else 0
    count, center = data.summarised_count - lost, recipe.center and not lost
    sample = summary_sample(data.values, count, center=center, covariances=data.covariances)
    sample = pairing.pair_with_quarter_turns(sample, data.field)
    return sample.standardized() if recipe.standardize else sample


def _centred_sample(data: Dataset, recipe: Recipe) -> Sample:
    """Return the data as a sample that is only weighted and, if the recipe says so, centred."""
    return plain_sample(
        data.values,
        center=recipe.center,
        weights=data.weights,
        covariances=data.covariances,
        epsilon=data.epsilon,
        extremes=data.extremes,
    )


def _sample_without_search(data: Dataset, recipe: Recipe) -> Sample | None:
    """Return the treated sample without a search for dependent rows, or None if one may be needed.

    The search is spared if a cheap test and the sample's own eigenvalues both show no dependence.
    """
    may_spare = recipe.uses_folds and not recipe.robust and recipe.ddof is None
    if not (may_spare and dependent_rows.passes_precheck(data)):
        return None
    sample = to_sample(data, recipe, RowDependence.none(len(data.values)))
    return None if lost_directions.are_suspected(sample) else sample


def needs_own_treatment(data: Dataset) -> bool:
    """Tell whether the data are complex or log-ratios, which are treated whatever the options.

    Only their Sample depends on whether the method uses folds, once dependent rows are known.
    """
    return data.field is not REAL or data.sums_to_zero


def design_of(data: Dataset, center: bool) -> Design:
    """Return the regression whose effect is to be removed: the mean, and any covariates."""
    none = np.empty((len(data.values), 0))
    return Design(center, none if data.covariates is None else data.covariates)


def dependence_to_undo(data: Dataset, recipe: Recipe) -> RowDependence:
    """Find the duplicates and the linear dependence among the rows that the recipe must undo.

    If no step predicts rows from other rows, they are taken as they are, apart from what `ddof`
    declares.
    """
    design, search = design_of(data, recipe.center), recipe.holds_rows_out(data)
    if (declared := (recipe.ddof or 0) - recipe.center) > 0:
        return ddof.declared_dependence(
            data, design, declared, search=search, mix=not recipe.robust
        )
    dependence = (
        dependent_rows.find_dependence(data, design)
        if search
        else RowDependence.none(len(data.values))
    )
    if recipe.ddof is None:
        return dependence
    return replace(dependence, lost=dependence.lost[:, :0], overruled=dependence.lost.shape[1])
