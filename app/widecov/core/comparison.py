"""Several methods side by side on one data set."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from widecov.core.losses import all_losses
from widecov.core.method import Method
from widecov.core.sample import Sample
from widecov.core.selection import FEWEST_SAMPLES, cross_validate
from widecov.errors import UnusableError


@dataclass
class Standing:
    """One method's row in the table. A failure leaves `error` and whatever came before it."""

    parameters: dict[str, Any] = field(default_factory=dict)
    log_likelihood: float | None = None  # held out, per sample and variable
    seconds: float | None = None
    losses: dict[str, float] | None = None
    error: str | None = None


def compare(entries: Sequence[tuple[Method, bool]], sample: Sample) -> list[Standing]:
    """A standing for each (method, standardize), in the order given."""
    if sample.n < FEWEST_SAMPLES:
        raise UnusableError(
            "too_few_samples",
            f"A comparison holds samples out, and needs {FEWEST_SAMPLES}; there are {sample.n}. "
            "Send more.",
        )
    standings = [_fit_whole(method, sample, standardize) for method, standardize in entries]
    for standardize in {entry[1] for entry in entries}:
        scorable = [
            (method, standing)
            for (method, own), standing in zip(entries, standings, strict=True)
            if own == standardize and not standing.error
        ]
        methods = [method for method, _ in scorable]
        scores = cross_validate(methods, sample, standardize=standardize, tune=False)
        for (_, standing), scored in zip(scorable, scores, strict=True):
            standing.log_likelihood, standing.error = scored.score, scored.error
    return standings


def _fit_whole(method: Method, sample: Sample, standardize: bool) -> Standing:
    standing, started = Standing(), time.perf_counter()
    try:
        # A copy with an empty cache, so that no method is timed on another's work.
        estimate = method.estimate(sample.standardized() if standardize else replace(sample))
        standing.seconds = time.perf_counter() - started
        standing.parameters = estimate.parameters
        if sample.population is not None:
            standing.losses = all_losses(estimate.form, sample.population)
    except UnusableError as error:
        standing.error = error.detail
    return standing
