"""Scoring methods by the likelihood of held-out samples."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from widecov.core.linalg import Array, Indices
from widecov.core.method import Estimate, Method
from widecov.core.sample import Sample
from widecov.errors import UnusableError
from widecov.guard import checkpoint

FOLDS = 5
FEWEST_SAMPLES = 4
# A search over a parameter ends after this many values in a row fail to improve on the best.
_PATIENCE = 3


def contiguous_folds(n: int) -> list[Indices]:
    """Held-out rows. Contiguous, so that neighbours in time do not vouch for each other."""
    return np.array_split(np.arange(n), min(FOLDS, n))


def splits(sample: Sample, *, standardize: bool = False) -> Iterator[tuple[Sample, Array]]:
    """Each training sample with its held-out rows, less the training mean; one alive at a time."""
    for held_out in contiguous_folds(sample.n):
        checkpoint()
        try:
            train = sample.subset(np.delete(np.arange(sample.n), held_out), standardize=standardize)
        except UnusableError:
            continue  # all the variation lies in the held-out rows
        yield train, sample.values[held_out] - train.mean
        del train


def _held_out_score(method: Method, train: Sample, test: Array) -> float:
    """The total log-likelihood of `test`."""
    with np.errstate(all="ignore"):
        total = float(method.estimate(train).form.log_likelihood(test).sum())
    if not np.isfinite(total):
        raise UnusableError("no_estimate", "The held-out likelihood is not finite.")
    return total


@dataclass(frozen=True)
class Tunable(Method):
    """A method with one integer parameter that is cross-validated when absent."""

    @property
    @abstractmethod
    def value(self) -> int | None: ...

    @abstractmethod
    def with_value(self, value: int) -> "Tunable": ...

    @abstractmethod
    def largest_tried(self, train: Sample) -> int: ...

    @abstractmethod
    def fit_with(self, sample: Sample, value: int) -> Estimate: ...

    @property
    def uses_folds(self) -> bool:
        return self.value is None

    def fit(self, sample: Sample) -> Estimate:
        if self.value is not None:
            return self.fit_with(sample, self.value)
        if sample.n < FEWEST_SAMPLES:
            return self.fit_with(sample, 0)
        (scored,) = cross_validate([self], sample)
        return (self.with_value(0) if scored.error else scored.method).fit(sample)


@dataclass(frozen=True)
class Scored:
    method: Method  # with its parameter filled in, if that was searched
    score: float | None  # held-out log-likelihood per sample and variable, in the caller's units
    error: str | None = None


@dataclass
class _Search:
    """One method's totals over the folds, for each value of its parameter."""

    method: Method
    tune: bool
    totals: dict[Method, float] = field(default_factory=dict)
    error: str | None = None

    def add(self, train: Sample, test: Array) -> None:
        if self.error:
            return
        first, misses = not self.totals, 0
        for variant in self._variants(train) if first else list(self.totals):
            best = max(self.totals.values(), default=-np.inf)
            try:
                score = _held_out_score(variant, train, test)
            except UnusableError as error:
                self.totals.pop(variant, None)
                self.error = None if self.totals else f"On a fold of {train.n} samples: {error}"
                if first:
                    return
                continue
            self.totals[variant] = self.totals.get(variant, 0.0) + score
            misses = 0 if score > best else misses + 1
            if first and misses == _PATIENCE:
                return

    def _variants(self, train: Sample) -> Iterator[Method]:
        if not (self.tune and isinstance(self.method, Tunable) and self.method.value is None):
            yield self.method
            return
        value, largest = 0, self.method.largest_tried(train)
        while value <= largest:
            yield self.method.with_value(value)
            value = max(value + 1, round(1.45 * value))


def cross_validate(
    methods: Sequence[Method], sample: Sample, *, standardize: bool = False, tune: bool = True
) -> list[Scored]:
    """Score every method on the same folds, which also choose any parameter left open.

    The first fold decides how far a parameter's search goes; all folds decide its value. With
    `tune` off, a method instead tunes itself afresh inside each fold, which is slower but fair to
    the methods that have nothing to tune.
    """
    searches = [_Search(method, tune) for method in methods]
    cells = 0
    for train, test in splits(sample, standardize=standardize):
        cells += test.size
        for search in searches:
            search.add(train, test)
        del train
    results = []
    for search in searches:
        if not search.totals:
            results.append(Scored(search.method, None, search.error or "No fold has variation."))
            continue
        best = max(search.totals, key=search.totals.__getitem__)
        results.append(Scored(best, search.totals[best] / cells - _unit_offset(sample)))
    return results


def _unit_offset(sample: Sample) -> float:
    """What standardising added to the log-likelihood of one cell."""
    return 0.0 if sample.scale is None else float(np.log(sample.scale).mean())
