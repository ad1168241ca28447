"""Training samples, each with the rows that were held out of it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from widecov.core.linalg import Array, Indices, row_squares
from widecov.core.number_fields import COMPLEX
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError
from widecov.runtime.caching import cached_property
from widecov.runtime.guard import checkpoint

FOLDS = 5
FEWEST_SAMPLES = 4


def contiguous_folds(n: int, weights: Array | None = None, count: int = FOLDS) -> list[Indices]:
    """Held-out rows, in runs of about equal weight, so that neighbours in time stay together."""
    (size, longer), runs = divmod(n, min(count, n)), np.arange(1, min(count, n))
    ends = size * runs + np.minimum(runs, longer)
    if weights is not None:
        ends = np.searchsorted((np.cumsum(weights) - weights / 2) / weights.mean(), ends)
    return [np.arange(a, b) for a, b in itertools.pairwise([0, *ends.tolist(), n]) if a < b]


def can_fold(sample: Sample) -> bool:
    """Complex rows have given up one of their number for the mean."""
    return sample.n >= (FEWEST_SAMPLES if sample.parts == 1 else 2 * (FEWEST_SAMPLES - 1))


def held_out_runs(sample: Sample) -> list[Indices]:
    """A complex sample's two rows stay together."""
    if sample.parts == 1:
        return contiguous_folds(sample.n, sample.weights)
    assert not sample.centered, "a fold cannot centre a row and its turn afresh"
    weights = None if sample.weights is None else sample.weights[::2]
    return list(map(COMPLEX.columns_of, contiguous_folds(sample.n // 2, weights)))


@dataclass(frozen=True, eq=False)
class Fold:
    train: Sample
    test: Array  # k × p: the held-out rows, centred and scaled as `train.values` were
    weights: Array  # k
    kept: Indices  # those of the whole sample that `train` holds
    memo: dict[Any, Any] = field(default_factory=dict)  # what a method's variants share

    @cached_property
    def projection(self) -> tuple[Array, Array]:
        """Squared coordinates along the training eigenvectors (k × r), and the rest (k)."""
        squares = self.train.eigenpairs.coordinates(self.test) ** 2
        return squares, np.maximum(row_squares(self.test) - squares.sum(axis=1), 0)


def folds_of(
    sample: Sample, *, standardize: bool = False, only: Sequence[int] | None = None
) -> Iterator[Fold]:
    """In the units of `sample.values`."""
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    runs = held_out_runs(sample)
    for held_out in runs if only is None else [runs[k] for k in only if k < len(runs)]:
        checkpoint()
        try:
            kept = np.delete(np.arange(sample.n), held_out)
            train = sample.subset(kept, standardize=standardize)
        except UnusableError:
            continue  # all the variation lies in the held-out rows
        rows = sample.deviations(held_out)
        rows -= train.mean
        if sample.sizes is not None:
            rows /= sample.sizes[held_out, None]
        if train.scale is not None:
            rows /= train.scale
        yield Fold(train, rows, weights[held_out], kept)
        del train, rows


class Scorer(Protocol):
    def add(self, fold: Fold) -> None: ...


def across_folds(folds: Iterator[Fold], scorers: Sequence[Scorer]) -> float:
    """Show each fold to every scorer, with one alive at a time. Returns the weight held out."""
    weight = 0.0
    for fold in folds:
        weight += float(fold.weights.sum())
        for scorer in scorers:
            scorer.add(fold)
        del fold
    return weight
