"""Several methods side by side on one data set."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from widecov.core.breakdown import NUMERICAL_ERRORS
from widecov.core.forms import Form
from widecov.core.linalg import Array
from widecov.core.losses import all_losses
from widecov.core.marginals import restricted
from widecov.core.method import Method
from widecov.core.samples.dataset import Dataset, Validation
from widecov.core.samples.folds import FEWEST_SAMPLES, Fold, across_folds
from widecov.core.samples.sample import Sample, effective_count
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint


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
    portfolio_volatility: float | None = None
    seconds: float | None = None
    losses: dict[str, float] | None = None
    error: str | None = None


def compare(
    entries: Sequence[Entry], data: Dataset, whole: Sample, validation: Validation
) -> list[Standing]:
    """A standing for each entry, in the order given. `whole` is the untreated sample of `data`.

    A method tunes itself afresh inside each fold, so that the score is fair to those that cannot.
    """
    if whole.n < FEWEST_SAMPLES:
        raise UnusableError(
            "too_few_samples",
            f"A comparison holds samples out, and needs {FEWEST_SAMPLES}; there are {whole.n}. "
            "Send more.",
        )
    records = [_Record(entry, _fit_whole(entry, whole)) for entry in entries]
    across_folds(data.folds(validation), records)
    scored = [record for record in records if record.conclude()]
    if scored:
        leader = max(scored, key=lambda record: record.standing.log_likelihood or 0)
        for record in scored:
            record.measure_against(leader)
    return [record.standing for record in records]


def _fit_whole(entry: Entry, sample: Sample) -> Standing:
    standing, started = Standing(), time.perf_counter()
    try:
        # A copy with an empty cache, so that no method is timed on another's work.
        treated = replace(sample).treated(standardize=entry.standardize, robust=entry.robust)
        estimate = entry.method.estimate(treated)
        standing.seconds = time.perf_counter() - started
        standing.parameters = estimate.parameters
        if sample.population is not None:
            standing.losses = all_losses(estimate.form, sample.population)
    except UnusableError as error:
        standing.error = error.detail
    return standing


class _Record:
    """What each held-out row showed of one entry."""

    def __init__(self, entry: Entry, standing: Standing) -> None:
        self.entry, self.standing = entry, standing
        self._rows = np.empty((4, 0))  # weight, cells, log-likelihood and portfolio return

    def add(self, fold: Fold) -> None:
        if self.standing.error:
            return
        treatment = {"standardize": self.entry.standardize, "robust": self.entry.robust}
        try:
            if fold.memo.get("treatment") != treatment:  # neighbours in the list mostly share it
                fold.memo.update(treatment=treatment, treated=fold.train.treated(**treatment))
            train, rows = fold.memo["treated"], fold.test + fold.train.mean
            form = self.entry.method.estimate(train).form
            found = _scores(form, rows, fold.test + (fold.train.mean - train.mean))
            if not np.isfinite(found).all():
                raise np.linalg.LinAlgError("The held-out likelihood is not finite.")
        except NUMERICAL_ERRORS as error:
            self.standing.error = f"On a fold of {fold.train.n} samples: {error}"
        else:
            self._rows = np.hstack([self._rows, np.vstack([fold.weights, found])[:, found[0] > 0]])

    def conclude(self) -> bool:
        if not (self.standing.error or self._rows.size):
            self.standing.error = "No fold has variation."
        if self.standing.error:
            return False
        weights, cells, scores, returns = self._rows
        self.standing.log_likelihood = float(weights @ scores / (weights @ cells))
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
