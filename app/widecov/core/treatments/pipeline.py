"""From a Dataset to a Sample, for a fit, a fold, a comparison and a study alike."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from widecov.core.floors import rare_move_floors
from widecov.core.method import Method
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.samples.sample import Sample, plain_sample, summary_sample
from widecov.core.treatments import ddof, dependent_rows, gaps, log_ratios, pairing
from widecov.core.treatments.dependent_rows import lost_directions
from widecov.core.treatments.regression import Design, regressed
from widecov.core.treatments.robust import evened, tamed


@dataclass(frozen=True)
class Recipe:
    center: bool = True
    fill: gaps.Fill | None = None
    ddof: int | None = None
    robust: bool = False
    standardize: bool = False
    # Of the method that the sample is for.
    uses_folds: bool = False
    uses_floors: bool = False
    takes_weights: bool = True

    def for_method(self, method: Method) -> Self:
        asked = self.center, self.fill, self.ddof, self.robust, self.standardize
        return type(self)(*asked, method.tunes_itself, method.uses_floors, method.takes_weights)

    def leave_alone(self, data: Dataset) -> bool:
        """Whether centring and standardising are all that there is to do."""
        is_asked = self.uses_folds or self.uses_floors or self.robust or self.fill
        is_plain = data.covariates is None and data.parts == 1 and not data.sums_to_zero
        return is_plain and not is_asked and self.ddof is None

    def hold_rows_out(self, data: Dataset) -> bool:
        """Whether anything will judge a row by the others, and so be misled by a link."""
        return self.uses_folds or self.robust or (self.fill == "impute" and data.has_gaps)


def to_sample(data: Dataset, treatments: Recipe, dependence: RowDependence | None = None) -> Sample:
    """Every treatment, in its order. `data` is left untouched, and its `links` may be known."""
    if data.stands_for:
        # As after a regression, which leaves n − ddof rows that need no centring.
        lost = declared if (declared := treatments.ddof or 0) > treatments.center else 0
        center = treatments.center and not lost
        sample = summary_sample(
            data.values, data.stands_for - lost, center=center, covariances=data.covariances
        )
        sample = pairing.paired(sample) if data.parts == 2 else sample
        return sample.standardized() if treatments.standardize else sample
    if dependence is None and treatments.leave_alone(data):
        sample = _plain(data, treatments)
        sample = sample.standardized(overwrite=True) if treatments.standardize else sample
        return sample.knowing(dependence=RowDependence.none(sample.n), rows=data.samples)
    if dependence is None and (spared := _if_plainly_independent(data, treatments)):
        return spared
    found = dependence or dependence_to_undo(data, treatments)
    data, dependence = dependent_rows.without_derived(data, found)
    data = ddof.stretched(data, treatments.ddof, treatments.center, dependence)
    design = design_of(data, treatments.center).beside(dependence.lost)
    data = dependent_rows.merged(data, dependence, design, count_repeats=treatments.takes_weights)
    design = design.only(dependence.distinct)
    if treatments.robust:
        data = tamed(data, design)
    floors = rare_move_floors(data) if treatments.uses_floors else None
    data = gaps.filled(data, design, treatments.fill)

    rows, is_complex, sums_to_zero = data.samples, data.parts == 2, data.sums_to_zero
    sample = _plain(data, treatments)
    del data
    if treatments.robust:
        sample = (pairing.evened if is_complex else evened)(sample, design)
    sample, kept = regressed(sample, design, contrasts=is_complex and treatments.uses_folds)
    if sums_to_zero:
        sample = log_ratios.with_a_free_sum(sample, is_searched=treatments.uses_folds)
    sample = sample.knowing(dependence=found, rows=rows.only(kept), floors=floors)
    sample = pairing.paired(sample) if is_complex else sample
    return sample.standardized(overwrite=True) if treatments.standardize else sample


def _plain(data: Dataset, treatments: Recipe) -> Sample:
    return plain_sample(
        data.values,
        center=treatments.center,
        weights=data.weights,
        covariances=data.covariances,
        epsilon=data.epsilon,
        extremes=data.extremes,
    )


def _if_plainly_independent(data: Dataset, treatments: Recipe) -> Sample | None:
    """Spares a quick method the search for links, where its own eigenvalues rule them out."""
    may_spare = treatments.uses_folds and not treatments.robust and treatments.ddof is None
    if not (may_spare and dependent_rows.only_a_spectrum_could_tell(data)):
        return None
    sample = to_sample(data, treatments, RowDependence.none(len(data.values)))
    return None if lost_directions.are_hinted_at(sample) else sample


def design_of(data: Dataset, center: bool) -> Design:
    none = np.empty((len(data.values), 0))
    return Design(center, none if data.covariates is None else data.covariates)


def dependence_to_undo(data: Dataset, treatments: Recipe) -> RowDependence:
    """A closed formula takes the rows as they are, apart from what `ddof` declares."""
    design, search = design_of(data, treatments.center), treatments.hold_rows_out(data)
    if (declared := (treatments.ddof or 0) - treatments.center) > 0:
        return ddof.declared_dependence(
            data, design, declared, search=search, mix=not treatments.robust
        )
    dependence = (
        dependent_rows.find_dependence(data, design)
        if search
        else RowDependence.none(len(data.values))
    )
    if treatments.ddof is None:
        return dependence
    return replace(dependence, lost=dependence.lost[:, :0], overruled=dependence.lost.shape[1])
