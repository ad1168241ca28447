"""Several methods side by side on one data set: its splits, and their standings.

A comparison's splits of a dataset. Each training part is treated afresh, as a fit's would be.

Each method's scores on the held-out rows of a comparison.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from widecov.core.breakdown import NUMERICAL_ERRORS
from widecov.core.forms import Form
from widecov.core.linalg import Array, Indices
from widecov.core.losses import all_losses
from widecov.core.marginals import restricted
from widecov.core.method import Method
from widecov.core.samples.dataset import Dataset, effective_count
from widecov.core.samples.folds import FEWEST_SAMPLES, FOLDS, can_fold, contiguous_folds
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.samples.sample import Sample
from widecov.core.treatments import ddof, dependent_rows, gaps
from widecov.core.treatments.pipeline import Recipe, dependence_to_undo, design_of, to_sample
from widecov.core.treatments.regression import Design
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint

Validation = Literal["folds", "forward"]

_MOST_ERROR = 20.0  # in a sample's variances: a row that is predicted worse is not scored
_ENOUGH_SCORED = 0.8


class Training:
    """Rows to fit to. It keeps its last sample, which neighbours in the list mostly share."""

    def __init__(self, data: Dataset, dependence: RowDependence) -> None:
        self.data, self._dependence = data, dependence
        self._last: tuple[object, Sample] | None = None
        self._standardized: Sample | None = None

    def sample(self, recipe: Recipe) -> Sample:
        dependence = self._dependence
        if not recipe.hold_rows_out(self.data):  # so a closed formula meets the twins it would
            dependence = replace(dependence, firsts=np.arange(len(dependence.firsts)))
        # Folds change only complex rows and log-ratios, so other samples serve every method.
        folds = recipe.uses_folds or not (self.data.parts == 2 or self.data.sums_to_zero)
        shared = replace(recipe, standardize=False, uses_folds=folds, uses_floors=True)
        shared = replace(
            shared, takes_weights=recipe.takes_weights or not dependence.has_duplicates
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
        self._last = self._standardized = None


@dataclass(frozen=True)
class Split:
    train: Training
    rows: Array  # k × p, held out with their gaps
    regressors: Array  # theirs
    errors: Array  # k: how much the regression's own error widens each
    weights: Array  # k
    numbers: Indices  # k: their places among all the rows

    def deviations(self, train: Sample) -> Array:
        if train.effects is None:
            return self.rows - train.mean
        residuals = self.rows - train.mean - train.effects.of(self.regressors)
        return np.asarray(residuals / np.sqrt(self.errors)[:, None])


@dataclass(frozen=True)
class FoldPlan:
    whole: Training
    recipe: Recipe  # those that are left for each training part
    found: RowDependence  # among the rows that were sent
    dependence: RowDependence  # among those of `whole`
    design: Design
    parts: list[tuple[Indices, Indices, Array]]  # training rows, held-out rows and their errors

    @classmethod
    def of(cls, data: Dataset, recipe: Recipe, validation: Validation) -> "FoldPlan":
        data, dependence = dependent_rows.without_derived(
            data, found := dependence_to_undo(data, recipe)
        )
        design = design_of(data, recipe.center)
        parts = _parts(data, dependence, design.beside(dependence.lost), validation)
        if dependence.lost.size and _scored_share(parts) < 0.25:
            # Earlier rows say nothing of the later ones' regressors, as when each batch is centred.
            dependence = replace(
                dependence, lost=dependence.lost[:, :0], doubted=dependence.lost.shape[1]
            )
            found = replace(found, lost=found.lost[:, :0], doubted=dependence.doubted)
            parts = _parts(data, dependence, design, validation)
        design = design.beside(dependence.lost)
        data = ddof.stretched(data, recipe.ddof, recipe.center, dependence)
        return cls(
            Training(data, dependence),
            replace(recipe, ddof=None),
            found,
            dependence,
            design,
            parts,
        )

    def refolded(self, folds: int, apart: int) -> "FoldPlan":
        """In which the `apart` rows on each side of a held-out run do not train either."""
        parts = _parts(self.whole.data, self.dependence, self.design, "folds", folds, apart)
        return replace(self, parts=parts)

    def filled_by_means(self) -> "FoldPlan":
        """So that held-out rows have no gaps either."""
        data = gaps.filled(self.whole.data, self.design, "mean")
        return replace(self, whole=Training(data, self.dependence))

    def splits(self) -> Iterator[Split]:
        data, dependence = self.whole.data, self.dependence
        weights = dependent_rows.merged_weights(data, dependence)[dependence.groups]
        for train, test, errors in self.parts:
            checkpoint()
            test, errors = test[errors < _MOST_ERROR], errors[errors < _MOST_ERROR]
            part = data.only_samples(train)
            # A variable that the training rows hardly show can be neither fitted nor scored.
            known = np.count_nonzero(~np.isnan(part.values), axis=0) >= 2
            if not (len(test) and known.any()):
                continue
            training = Training(
                part if known.all() else part.only_variables(known), dependence.only(train)
            )
            try:
                training.sample(self.recipe)
            except UnusableError as error:
                if error.code == "no_estimate":
                    raise
                continue  # all the variation, or all the weight, lies in the held-out rows
            rows = data.values[test][:, known]
            yield Split(training, rows, self.design.columns[test], errors, weights[test], test)
            del training, rows, part


def _parts(
    data: Dataset,
    dependence: RowDependence,
    design: Design,
    validation: Validation,
    folds: int = FOLDS,
    apart: int = 0,
) -> list[tuple[Indices, Indices, Array]]:
    """Twins stay together, and only the first of them is scored."""
    distinct, groups, count = dependence.distinct, dependence.groups, len(dependence.distinct)
    weights = dependent_rows.merged_weights(data, dependence)
    even = None if np.ptp(weights) == 0 else weights

    def with_errors(train: Indices, held_out: Indices) -> tuple[Indices, Indices, Array]:
        test = distinct[held_out]
        if design.is_plain or not len(train):
            return train, test, np.ones(len(test))
        return train, test, design.prediction_variances(train, test, data.weights)

    def against_the_rest(runs: list[Indices], near: int) -> list[tuple[Indices, Indices, Array]]:
        barred = (np.r_[run[0] - near : run[0], run, run[-1] : run[-1] + near + 1] for run in runs)
        trains = (np.flatnonzero(~np.isin(groups, each)) for each in barred)
        return list(map(with_errors, trains, runs))

    if validation == "forward":  # the second half, block by block
        later = contiguous_folds(count, even, 2)[-1]
        runs = contiguous_folds(len(later), None if even is None else even[later])
        return [with_errors(np.arange(distinct[later[run[0]]]), later[run]) for run in runs]
    parts = against_the_rest(contiguous_folds(count, even, folds), apart)
    if _scored_share(parts) >= _ENOUGH_SCORED:
        return parts
    # Rows that are sorted by batch must be dealt out in turn, or a whole batch is held out.
    dealt = against_the_rest(
        [np.arange(start, count, folds) for start in range(min(count, folds))], 0
    )
    return max(parts, dealt, key=_scored_share)


def _scored_share(parts: list[tuple[Indices, Indices, Array]]) -> float:
    return float(np.mean(np.concatenate([errors for _, _, errors in parts]) < _MOST_ERROR))


@dataclass(frozen=True)
class Entry:
    method: Method
    standardize: bool = False
    robust: bool = False


@dataclass
class Standing:
    """One method's row in the table. A failure leaves `error` and whatever came before it."""

    parameters: dict[str, Any] = field(default_factory=dict)
    log_likelihood: float | None = None  # held out, per sample and variable
    stderr: float | None = None  # of its gap to the leader's
    portfolio_volatility: float | None = None  # of real data
    seconds: float | None = None
    losses: dict[str, float] | None = None
    error: str | None = None


def compare(
    entries: Sequence[Entry], data: Dataset, recipe: Recipe, validation: Validation
) -> tuple[list[Standing], Sample]:
    """A standing for each entry, in the order given; and a sample of all the rows.

    A method tunes itself afresh inside each fold, so that the score is fair to those that cannot.
    """
    recipe = replace(recipe, robust=False, standardize=False, uses_folds=True)
    plan = FoldPlan.of(data, recipe, validation)
    plan = plan.filled_by_means() if recipe.fill == "mean" else plan
    records = [_Record(entry, data.parts) for entry in entries]
    whole = plan.whole.sample(plan.recipe)
    if not can_fold(whole):
        raise UnusableError(
            "too_few_samples",
            f"A comparison holds samples out, and needs {FEWEST_SAMPLES}; there are "
            f"{whole.count + (whole.parts == 2 and recipe.center)}. Send more.",
        )
    for record in records:
        record.fit_whole(plan.whole, plan.recipe)
    plan.whole.forget()
    for split in plan.splits():
        for record in records:
            record.add(split, plan.recipe)
        del split
    scored = [record for record in records if record.conclude()]
    if scored:
        leader = max(scored, key=lambda record: record.standing.log_likelihood or 0)
        for record in scored:
            record.measure_against(leader)
    return [record.standing for record in records], whole.knowing(dependence=plan.found)


class _Record:
    """What each held-out row showed of one entry."""

    def __init__(self, entry: Entry, parts: int) -> None:
        self.entry, self.standing, self._parts = entry, Standing(), parts
        self._rows = np.empty((4, 0))  # weight, cells, log-likelihood and portfolio return

    def _recipe(self, shared: Recipe) -> Recipe:
        own = replace(shared, standardize=self.entry.standardize, robust=self.entry.robust)
        return own.for_method(self.entry.method)

    def fit_whole(self, whole: Training, shared: Recipe) -> None:
        try:
            # A copy with an empty cache, so that no method is timed on another's work.
            sample, started = replace(whole.sample(self._recipe(shared))), time.perf_counter()
            estimate = self.entry.method.estimate(sample)
            self.standing.seconds = time.perf_counter() - started
            self.standing.parameters = estimate.parameters
            if sample.population is not None:
                self.standing.losses = all_losses(estimate.form, sample.population, sample.parts)
        except UnusableError as error:
            self.standing.error = error.detail

    def add(self, split: Split, shared: Recipe) -> None:
        if self.standing.error:
            return
        try:
            train = split.train.sample(self._recipe(shared))
            form, deviations = self.entry.method.estimate(train).form, split.deviations(train)
            found = _scores(form, deviations + train.mean, deviations)
            found[0] /= self._parts
            if not np.isfinite(found).all():
                raise np.linalg.LinAlgError("The held-out likelihood is not finite.")
        except NUMERICAL_ERRORS as error:
            self.standing.error = f"On a fold of {len(split.train.data.values)} samples: {error}"
        else:
            self._rows = np.hstack([self._rows, np.vstack([split.weights, found])[:, found[0] > 0]])

    def conclude(self) -> bool:
        if not (self.standing.error or self._rows.size):
            self.standing.error = "No fold has variation, and held-out rows that it can predict."
        if self.standing.error:
            return False
        weights, cells, scores, returns = self._rows
        self.standing.log_likelihood = float(weights @ scores / (weights @ cells))
        if self._parts == 1:
            deviations = returns - np.average(returns, weights=weights)
            variance = np.average(deviations**2, weights=weights)
            self.standing.portfolio_volatility = float(np.sqrt(variance))
        return True

    def measure_against(self, leader: "_Record") -> None:
        """Paired by row, so that whatever makes a row hard for both drops out."""
        weights, cells, scores, _ = self._rows
        gaps, count = scores - leader._rows[2], effective_count(weights)
        errors = weights * (gaps - cells * (weights @ gaps) / (weights @ cells))
        if count > 1:
            spread = np.linalg.norm(errors) * np.sqrt(count / (count - 1))
            self.standing.stderr = float(spread / (weights @ cells))


def _scores(form: Form, rows: Array, deviations: Array) -> Array:
    """3 × k: each row's observed cells, their log-likelihood, and their portfolio's return.

    The portfolio is the one of least variance among the variables that the row observes.
    """
    observed = ~np.isnan(rows)
    if observed.all():
        (holdings,) = form.solve(np.ones((1, form.size)))
        returns = rows @ holdings / holdings.sum()
        return np.array([observed.sum(axis=1), form.log_likelihood(deviations), returns])
    found = np.zeros((3, len(rows)))
    for index in np.flatnonzero(observed.any(axis=1)):
        checkpoint()
        seen = observed[index]
        vectors = np.where(seen, [deviations[index], rows[index], np.ones(form.size)], 0)
        log_det, products = restricted(form, seen, vectors)
        score = -0.5 * (seen.sum() * np.log(2 * np.pi) + log_det + products[0, 0])
        found[:, index] = seen.sum(), score, products[1, 2] / products[2, 2]
    return found
