"""Several methods side by side on one data set."""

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
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FEWEST_SAMPLES, Fold, across_folds, contiguous_folds
from widecov.core.samples.sample import Sample, effective_count
from widecov.core.treatments.heavy_tails import evened
from widecov.core.treatments.pipeline import Treatments, before_splitting, to_sample
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint

Validation = Literal["folds", "forward"]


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
    entries: Sequence[Entry], data: Dataset, treatments: Treatments, validation: Validation
) -> tuple[list[Standing], Sample]:
    """A standing for each entry, in the order given; and the sample that they all start from.

    A method tunes itself afresh inside each fold, so that the score is fair to those that cannot.
    """
    data, treatments, offset = before_splitting(data, treatments)
    treatments = replace(treatments, robust=False, standardize=False)
    whole = to_sample(data, treatments)
    if whole.n < FEWEST_SAMPLES:
        raise UnusableError(
            "too_few_samples",
            f"A comparison holds samples out, and needs {FEWEST_SAMPLES}; there are {whole.n}. "
            "Send more.",
        )
    records = [_Record(entry, _fit_whole(entry, whole)) for entry in entries]
    across_folds(_folds(data, treatments, validation, offset), records)
    scored = [record for record in records if record.conclude()]
    if scored:
        leader = max(scored, key=lambda record: record.standing.log_likelihood or 0)
        for record in scored:
            record.measure_against(leader)
    return [record.standing for record in records], whole


def _folds(
    data: Dataset, treatments: Treatments, validation: Validation, offset: Array | float
) -> Iterator[Fold]:
    """The held-out rows keep their gaps, and take no part in filling the others'."""
    weights = np.ones(len(data.values)) if data.weights is None else data.weights
    for train, test in _splits(len(weights), data.weights, validation):
        checkpoint()
        part = data.only_samples(train)
        # A variable that the training rows hardly show can be neither fitted nor scored.
        known = np.count_nonzero(~np.isnan(part.values), axis=0) >= 2
        try:
            sample = to_sample(part if known.all() else part.only_variables(known), treatments)
        except UnusableError as error:
            if error.code == "no_estimate":
                raise
            continue  # all the variation, or all the weight, lies in the held-out rows
        rows = data.values[test][:, known] - sample.mean
        np.add(sample.mean, np.broadcast_to(offset, len(known))[known], out=sample.mean)
        yield Fold(sample, rows, weights[test])
        del sample, rows, part


def _splits(n: int, weights: Array | None, validation: Validation) -> list[tuple[Indices, Indices]]:
    """Training rows and held-out rows. `forward` scores the second half, block by block."""
    if validation == "folds":
        return [(np.delete(np.arange(n), test), test) for test in contiguous_folds(n, weights)]
    later = contiguous_folds(n, weights, 2)[-1]
    blocks = contiguous_folds(len(later), None if weights is None else weights[later])
    return [(np.arange(later[block[0]]), later[block]) for block in blocks]


def _own(sample: Sample, *, standardize: bool, robust: bool) -> Sample:
    sample = evened(sample) if robust else sample
    return sample.standardized() if standardize else sample


def _fit_whole(entry: Entry, sample: Sample) -> Standing:
    standing, started = Standing(), time.perf_counter()
    try:
        # A copy with an empty cache, so that no method is timed on another's work.
        treated = _own(replace(sample), standardize=entry.standardize, robust=entry.robust)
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
                fold.memo.update(treatment=treatment, treated=_own(fold.train, **treatment))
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
