"""Splits of a dataset into training and held-out rows, for a comparison and for `held_out`.

Unlike the folds of a `Sample`, these are cut before the treatments. Each training part is then
treated on its own, as the data of a fit would be.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from widecov.core.linalg import Array, Indices
from widecov.core.samples.dataset import Dataset, decayed_weights
from widecov.core.samples.folds import FOLDS, contiguous_folds
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.samples.sample import Sample
from widecov.core.treatments import ddof, dependent_rows, gaps
from widecov.core.treatments.pipeline import (
    Recipe,
    dependence_to_undo,
    design_of,
    needs_own_treatment,
    to_sample,
)
from widecov.core.treatments.regression import Design
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint

_MOST_ERROR = 20.0  # in a sample's variances: a row that is predicted worse is not scored
_ENOUGH_SCORED = 0.8  # of the rows; with fewer, interleaved folds are tried too

# The training rows, the held-out rows, and the variance of each held-out row's prediction error.
_Partition = tuple[Indices, Indices, Array]


class Training:
    """Untreated rows to fit to, with a cache of the last sample that was made from them.

    Successive methods of a comparison mostly need the same sample. `held_out` has the `times` of
    the rows that are to be predicted, unless those follow the last.
    """

    def __init__(
        self, data: Dataset, dependence: RowDependence, held_out: Indices | None = None
    ) -> None:
        self.data, self._dependence, self._held_out = data, dependence, held_out
        self._last: tuple[object, Sample] | None = None
        self._standardized: Sample | None = None

    def decayed(self, half_life: float) -> "Training":
        """Return these rows, with weights that halve every `half_life` rows from those held out."""
        times = self.data.times
        assert times is not None
        ages = _distances(times, times[-1:] if self._held_out is None else self._held_out)
        weights = decayed_weights(self.data.weights, ages - ages.min(), half_life)
        return Training(self.data.with_weights(weights), self._dependence)

    def sample(self, recipe: Recipe) -> Sample:
        """Return the training data treated as `recipe` says, reusing the last result if it fits."""
        dependence = self._dependence
        if not recipe.holds_rows_out(self.data):  # a closed formula keeps duplicates, as in a fit
            dependence = replace(dependence, firsts=np.arange(len(dependence.firsts)))
        # Folds change only complex rows and log-ratios, so other samples serve every method.
        folds = recipe.uses_folds or not needs_own_treatment(self.data)
        weighs = recipe.takes_weights or not dependence.has_duplicates
        shared = replace(
            recipe, standardize=False, uses_folds=folds, uses_floors=True, takes_weights=weighs
        )
        key = shared, dependence.has_duplicates
        if self._last is None or self._last[0] != key:
            self.forget()
            self._last = key, to_sample(self.data, shared, dependence)
        if not recipe.standardize:
            self._standardized = None
            return self._last[1]
        self._standardized = self._standardized or self._last[1].standardized()
        return self._standardized

    def forget(self) -> None:
        """Drop the cached samples, to free their memory."""
        self._last = self._standardized = None


@dataclass(frozen=True)
class Split:
    """Some training rows of a dataset, and the k rows that are held out of them."""

    train: Training
    rows: Array  # k × p, held out with their gaps
    regressors: Array  # those of the held-out rows
    errors: Array  # k: the factor by which the regression's error widens each row's variance
    weights: Array  # k
    numbers: Indices  # k: their places among all the rows
    variables: Indices  # the places of those that the training rows show, and `rows` is cut to

    def deviations(self, train: Sample) -> Array:
        """Return the held-out rows (k × p) less the mean and covariate effects of `train`.

        With regressors, each row is also scaled down by the error of that prediction.
        """
        if train.effects is None:
            return self.rows - train.mean
        residuals = self.rows - train.mean - train.effects.of(self.regressors)
        return np.asarray(residuals / np.sqrt(self.errors)[:, None])


@dataclass(frozen=True)
class FoldPlan:
    """The way in which a dataset is split, so that no held-out row depends on a training row."""

    whole: Training  # all the rows, less any that were derived from others
    recipe: Recipe  # the treatments that are left for each training part
    found: RowDependence  # among the rows that were sent
    dependence: RowDependence  # among those of `whole`
    design: Design  # the covariates, and the lost directions
    partitions: list[_Partition]

    @classmethod
    def of(cls, data: Dataset, recipe: Recipe, *, forward: bool = False) -> "FoldPlan":
        """Plan a dataset's cross-validation, in folds of consecutive rows where possible.

        With `forward`, each block of the second half is held out from only the rows before it.
        """
        found = dependence_to_undo(data, recipe)
        data, dependence = dependent_rows.drop_derived_rows(data, found)
        design = design_of(data, recipe.center)
        partitions = _partitions(data, dependence, design.beside(dependence.lost), forward=forward)
        if dependence.lost.size and _scored_share(partitions) < 0.25:
            # Earlier rows say nothing of the later ones' regressors, as when each batch is centred.
            dependence = replace(
                dependence, lost=dependence.lost[:, :0], ambiguous=dependence.lost.shape[1]
            )
            found = replace(found, lost=found.lost[:, :0], ambiguous=dependence.ambiguous)
            partitions = _partitions(data, dependence, design, forward=forward)
        design = design.beside(dependence.lost)
        data = ddof.stretch_to_ddof(data, recipe.ddof, recipe.center, dependence)
        whole, remaining = Training(data, dependence), replace(recipe, ddof=None)
        return cls(whole, remaining, found, dependence, design, partitions)

    def refolded(self, folds: int, apart: int) -> "FoldPlan":
        """Return the plan with that many `folds`, and `apart` rows unused on each side of one."""
        partitions = _partitions(self.whole.data, self.dependence, self.design, folds, apart)
        return replace(self, partitions=partitions)

    def filled_by_means(self) -> "FoldPlan":
        """Return the plan with all gaps filled by means, so that held-out rows have none."""
        data = gaps.fill_gaps(self.whole.data, self.design, "mean")
        return replace(self, whole=Training(data, self.dependence))

    def splits(self) -> Iterator[Split]:
        """Yield the splits one at a time, skipping those that cannot be fitted or scored."""
        data, dependence = self.whole.data, self.dependence
        weights = dependent_rows.merged_weights(data, dependence)[dependence.groups]
        for train, test, errors in self.partitions:
            checkpoint()
            test, errors = test[errors < _MOST_ERROR], errors[errors < _MOST_ERROR]
            part = data.only_samples(train)
            # A variable that the training rows hardly show can be neither fitted nor scored.
            known = np.count_nonzero(~np.isnan(part.values), axis=0) >= 2
            if not (len(test) and known.any()):
                continue
            part = part if known.all() else part.only_variables(known)
            times = None if data.times is None else data.times[test]
            training = Training(part, dependence.only(train), times)
            try:
                training.sample(self.recipe)
            except UnusableError as error:
                if error.code == "no_estimate":
                    raise
                continue  # all the variation, or all the weight, lies in the held-out rows
            rows = data.values[test][:, known]
            regressors, variables = self.design.columns[test], np.flatnonzero(known)
            yield Split(training, rows, regressors, errors, weights[test], test, variables)
            del training, rows, part


def _distances(rows: Indices, others: Indices) -> Indices:
    """Return how far each of `rows` lies from the nearest of `others`, which are ascending."""
    after = np.searchsorted(others, rows)
    sides = (others.take(places, mode="clip") for places in (after - 1, after))
    return np.asarray(np.minimum(*(np.abs(rows - side) for side in sides)))


def _partitions(
    data: Dataset,
    dependence: RowDependence,
    design: Design,
    folds: int = FOLDS,
    apart: int = 0,
    *,
    forward: bool = False,
) -> list[_Partition]:
    """Return each split's training rows, held-out rows, and their prediction errors' variances.

    Duplicates stay together, and only the first is scored. `apart` rows on each side of a fold of
    consecutive rows are not used. With `forward`, only earlier rows are trained on.
    """
    distinct, groups, count = dependence.distinct, dependence.groups, len(dependence.distinct)
    weights = dependent_rows.merged_weights(data, dependence)
    even = None if np.ptp(weights) == 0 else weights

    def with_errors(train: Indices, held_out: Indices) -> _Partition:
        test = distinct[held_out]
        if design.is_plain or not len(train):
            return train, test, np.ones(len(test))
        return train, test, design.prediction_variances(train, test, data.weights)

    def against_the_rest(runs: list[Indices], near: int) -> list[_Partition]:
        barred = (np.r_[run[0] - near : run[0], run, run[-1] : run[-1] + near + 1] for run in runs)
        trains = (np.flatnonzero(~np.isin(groups, each)) for each in barred)
        return list(map(with_errors, trains, runs))

    if forward:  # the second half, block by block
        later = contiguous_folds(count, even, 2)[-1]
        runs = contiguous_folds(len(later), None if even is None else even[later])
        return [with_errors(np.arange(distinct[later[run[0]]]), later[run]) for run in runs]
    partitions = against_the_rest(contiguous_folds(count, even, folds), apart)
    if _scored_share(partitions) >= _ENOUGH_SCORED:
        return partitions
    # Rows that are sorted by batch must be dealt out in turn, or a whole batch is held out.
    dealt = against_the_rest(
        [np.arange(start, count, folds) for start in range(min(count, folds))], 0
    )
    return max(partitions, dealt, key=_scored_share)


def _scored_share(partitions: list[_Partition]) -> float:
    """Return the share of held-out rows whose mean is predicted well enough to score them."""
    return float(np.mean(np.concatenate([errors for _, _, errors in partitions]) < _MOST_ERROR))
