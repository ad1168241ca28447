"""Scoring methods by the likelihood of held-out samples."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from widecov.core.linalg import Array
from widecov.core.method import Estimate, Method, blamed_on_method
from widecov.core.samples.folds import Fold, can_fold, folds_of, score_folds
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint

# A search over a parameter ends after this many values in a row fail to improve on the best.
_PATIENCE = 3


@dataclass(frozen=True)
class Tunable(Method):
    """A method with one integer parameter that is cross-validated when absent."""

    tuned_parameter: ClassVar[str]  # the name of its field

    @abstractmethod
    def largest_tried(self, train: Sample) -> int:
        """Return the largest value of the parameter that a search tries on this training sample."""

    @abstractmethod
    def fit_with(self, sample: Sample, value: int) -> Estimate:
        """Estimate the covariance with the parameter set to `value`."""

    @property
    def value(self) -> int | None:
        """The value of the tuned parameter, or None if cross-validation is to choose it."""
        value: int | None = getattr(self, self.tuned_parameter)
        return value

    def with_value(self, value: int) -> Self:
        """Return this method with its tuned parameter fixed."""
        return replace(self, **{self.tuned_parameter: value})

    @property
    def uses_folds(self) -> bool:
        """Whether the fit cross-validates, as it does if the tuned parameter is not given."""
        return self.value is None

    def fit(self, sample: Sample) -> Estimate:
        """Estimate the covariance, first cross-validating the tuned parameter if it is absent.

        The parameter is 0 where the sample is too small for folds, or no value has a score.
        """
        if self.value is not None:
            return self.fit_with(sample, self.value)
        best: Method = self.with_value(0)
        if can_fold(sample):
            (scored,) = cross_validate([self], sample)
            best = best if scored.error else scored.method
        return replace(best.fit(sample), settled=best)


@dataclass(frozen=True)
class CrossValidationScore:
    """One method's cross-validated log-likelihood, or the reason why it has none."""

    method: Method  # with its parameter filled in, if that was searched
    score: float | None  # held-out log-likelihood per sample and variable, in the caller's units
    error: str | None = None


def cross_validate(
    methods: Sequence[Method], sample: Sample, *, standardize: bool = False
) -> list[CrossValidationScore]:
    """Score every method on the same folds, which also choose any parameter left open.

    The first fold decides how far a parameter's search goes; all folds decide its value.
    """
    searches = [_ParameterSearch(method) for method in methods]
    cells = sample.p * score_folds(folds_of(sample, standardize=standardize), searches)
    results = []
    for search in searches:
        if not search.totals:
            results.append(
                CrossValidationScore(search.method, None, search.error or "No fold has variation.")
            )
            continue
        best = max(search.totals, key=search.totals.__getitem__)
        results.append(
            CrossValidationScore(best, search.totals[best] / cells - sample.log_scale / sample.p)
        )
    return results


@dataclass
class _ParameterSearch:
    """A method's held-out log-likelihood, summed over folds, for each parameter value tried."""

    method: Method
    totals: dict[Method, float] = field(default_factory=dict)
    error: str | None = None

    def add(self, fold: Fold) -> None:
        """Add one fold's held-out log-likelihood to the total of each parameter value.

        The first fold decides which values are tried. A value whose fit fails is dropped.
        """
        if self.error:
            return
        first, misses = not self.totals, 0
        # Later folds take the largest value first, whose work the smaller ones may share.
        for variant in self._variants(fold.train) if first else list(self.totals)[::-1]:
            best = max(self.totals.values(), default=-np.inf)
            try:
                score = float(fold.weights @ _held_out_scores(variant, fold))
            except UnusableError as error:
                self.totals.pop(variant, None)
                self.error = (
                    None if self.totals else f"On a fold of {fold.train.count} samples: {error}"
                )
                if first:
                    return
                continue
            self.totals[variant] = self.totals.get(variant, 0.0) + score
            misses = 0 if score > best else misses + 1
            if first and misses == _PATIENCE:
                return

    def _variants(self, train: Sample) -> Iterator[Method]:
        """Yield the method with its tuned parameter at 0, 1, 2, 3, 4, 6, 9 and so on.

        A method with nothing to tune is yielded once, as it is.
        """
        if not (isinstance(self.method, Tunable) and self.method.value is None):
            yield self.method
            return
        value, largest = 0, self.method.largest_tried(train)
        while value <= largest:
            yield self.method.with_value(value)
            value = max(value + 1, round(1.45 * value))


def _held_out_scores(method: Method, fold: Fold) -> Array:
    """Return the log-likelihood of each held-out row, in the units of the whole sample."""
    checkpoint()
    with np.errstate(all="ignore"), blamed_on_method(method):
        scores = method.held_out(fold) - fold.train.log_scale
    if not np.isfinite(scores).all():
        raise UnusableError("no_estimate", "The held-out likelihood is not finite.")
    return scores
