"""Several methods side by side on one dataset, each scored on the same held-out rows."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from widecov.core.breakdown import NUMERICAL_ERRORS
from widecov.core.forms import Form
from widecov.core.linalg import Array
from widecov.core.losses import all_losses
from widecov.core.marginals import observed_products
from widecov.core.method import Method
from widecov.core.samples.dataset import Dataset, effective_count
from widecov.core.samples.folds import FEWEST_SAMPLES, can_fold
from widecov.core.samples.sample import Sample
from widecov.core.splits import FoldPlan, Split, Training
from widecov.core.treatments.pipeline import Recipe
from widecov.errors import LimitError, UnusableError
from widecov.runtime.guard import checkpoint
from widecov.vocabulary.warnings import FitWarning, Notice

Validation = Literal["folds", "forward"]


@dataclass(frozen=True)
class Entry:
    """One contestant in a comparison: a method, and the treatments that it alone gets."""

    method: Method
    standardize: bool = False
    robust: bool = False
    half_life: float | None = None


@dataclass
class Standing:
    """One method's results in a comparison of methods: its scores, parameters and time.

    A failure sets `error`, and keeps whatever was found before it.
    """

    parameters: dict[str, Any] = field(default_factory=dict)
    log_likelihood: float | None = None  # held out, per sample and variable
    stderr: float | None = None  # of the gap between that and the best method's
    portfolio_volatility: float | None = None  # held out; for real data only
    seconds: float | None = None  # of the fit to all the rows
    losses: dict[str, float] | None = None  # if the truth is known
    error: str | None = None
    unused: Sequence[Notice] = ()  # the warnings that some knowledge earned no weight


def compare(
    entries: Sequence[Entry], data: Dataset, recipe: Recipe, validation: Validation
) -> tuple[list[Standing], Sample]:
    """Score each entry's method on held-out rows of the data.

    Returns the results in the entries' order, and the sample of all the rows. A method tunes itself
    anew inside each fold, so that the score is fair to those that cannot.
    """
    recipe = replace(recipe, robust=False, standardize=False, uses_folds=True)
    plan = FoldPlan.of(data, recipe, forward=validation == "forward")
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
    scored = [record for record in records if record.summarise()]
    if scored:
        leader = max(scored, key=lambda record: record.standing.log_likelihood or 0)
        for record in scored:
            record.measure_against(leader)
    return [record.standing for record in records], whole.with_findings(dependence=plan.found)


class _Record:
    """One compared method's scores on each held-out row, and the results that they add up to."""

    def __init__(self, entry: Entry, parts: int) -> None:
        self.entry, self.standing, self._parts = entry, Standing(), parts
        self._rows = np.empty((4, 0))  # each row's weight, cells, log-likelihood and return

    def _sample(self, training: Training, shared: Recipe) -> Sample:
        """Return training rows under the `shared` treatments, and under this entry's own."""
        entry = self.entry
        own = replace(shared, standardize=entry.standardize, robust=entry.robust)
        training = training.decayed(entry.half_life) if entry.half_life else training
        return training.sample(own.for_method(entry.method))

    def fit_whole(self, whole: Training, shared: Recipe) -> None:
        """Fit the method to all the data, and record its parameters, time and losses."""
        try:
            # A copy with an empty cache, so that no method is timed on another's work.
            sample, started = replace(self._sample(whole, shared)), time.perf_counter()
            estimate = self.entry.method.estimate(sample)
            self.standing.seconds = time.perf_counter() - started
            self.standing.parameters = estimate.parameters
            code = FitWarning.UNUSED_KNOWLEDGE.code
            self.standing.unused = [notice for notice in estimate.notices if notice.code == code]
            if sample.population is not None:
                self.standing.losses = all_losses(estimate.form, sample.population, sample.parts)
        except UnusableError as error:
            self.standing.error = error.detail

    def add(self, split: Split, shared: Recipe) -> None:
        """Fit a split's training rows, and record the scores of its held-out rows."""
        if self.standing.error:
            return
        try:
            train = self._sample(split.train, shared)
            form, deviations = self.entry.method.estimate(train).form, split.deviations(train)
            found = _row_scores(form, deviations + train.mean, deviations)
            found[0] /= self._parts
            if not np.isfinite(found).all():
                raise np.linalg.LinAlgError("The held-out likelihood is not finite.")
        except LimitError:  # of the whole request, and no failure of this method
            raise
        except NUMERICAL_ERRORS as error:
            self.standing.error = f"On a fold of {len(split.train.data.values)} samples: {error}"
        else:
            self._rows = np.hstack([self._rows, np.vstack([split.weights, found])[:, found[0] > 0]])

    def summarise(self) -> bool:
        """Average the held-out scores into `standing`, and return whether there were any.

        Returns False too if the method has failed.
        """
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
        """Record the standard error of this method's log-likelihood gap to the best method's.

        The gaps are paired by row, so that whatever makes a row hard for both drops out.
        """
        weights, cells, scores, _ = self._rows
        gaps, count = scores - leader._rows[2], effective_count(weights)
        errors = weights * (gaps - cells * (weights @ gaps) / (weights @ cells))
        if count > 1:
            spread = np.linalg.norm(errors) * np.sqrt(count / (count - 1))
            self.standing.stderr = float(spread / (weights @ cells))


def _row_scores(form: Form, rows: Array, deviations: Array) -> Array:
    """Return each row's count of observed cells, log-likelihood and portfolio return (3 × k).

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
        log_det, products = observed_products(form, seen, vectors)
        score = -0.5 * (seen.sum() * np.log(2 * np.pi) + log_det + products[0, 0])
        found[:, index] = seen.sum(), score, products[1, 2] / products[2, 2]
    return found
