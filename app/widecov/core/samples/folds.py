"""The folds of a cross-validation: training samples, each with the rows held out of it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from widecov.core.linalg import Array, Indices, row_squares
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError
from widecov.runtime.caching import cached_property
from widecov.runtime.guard import checkpoint

FOLDS = 5
FEWEST_SAMPLES = 4  # that can be cross-validated


@dataclass(frozen=True, eq=False)
class Fold:
    """One fold of a cross-validation: a training sample, and the k rows held out of it."""

    train: Sample
    test: Array  # k × p: the held-out rows, centred and scaled as `train.values` were
    weights: Array  # k: those of the held-out rows
    kept: Indices  # the rows of the whole sample that `train` holds
    memo: dict[Any, Any] = field(default_factory=dict)  # a cache that a method's variants share

    @cached_property
    def projection(self) -> tuple[Array, Array]:
        """The held-out rows' squared coordinates along the training eigenvectors (k × r).

        With them comes each row's squared length outside those vectors (k).
        """
        squares = self.train.eigenpairs.coordinates(self.test) ** 2
        return squares, np.maximum(row_squares(self.test) - squares.sum(axis=1), 0)


class Scorer(Protocol):
    """Anything that builds up a cross-validated score, one fold at a time."""

    def add(self, fold: Fold) -> None:
        """Fit to the fold's training sample, and add the score of its held-out rows."""


def folds_of(
    sample: Sample, *, standardize: bool = False, only: Sequence[int] | None = None
) -> Iterator[Fold]:
    """Yield a sample's contiguous folds, or `only` those with these numbers, one at a time.

    A fold's raw data are `sample.values`. A fold whose training rows cannot be fitted is skipped.
    """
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
        del train, rows  # so that only one fold is in memory at a time


def score_folds(folds: Iterator[Fold], scorers: Sequence[Scorer]) -> float:
    """Give each fold to every scorer, and return the total weight of the held-out rows.

    Only one fold is in memory at a time.
    """
    weight = 0.0
    for fold in folds:
        weight += float(fold.weights.sum())
        for scorer in scorers:
            scorer.add(fold)
        del fold
    return weight


def can_fold(sample: Sample) -> bool:
    """Return whether the sample has enough rows to be cross-validated."""
    # Complex samples have already given up one of their number for the mean.
    return sample.count >= (FEWEST_SAMPLES if sample.parts == 1 else FEWEST_SAMPLES - 1)


def held_out_runs(sample: Sample) -> list[Indices]:
    """Return the indices of the consecutive rows that each cross-validation fold holds out.

    A complex sample's two rows stay together.
    """
    assert sample.parts == 1 or not sample.centered, "a fold cannot centre x and i·x again"
    weights = None if sample.weights is None else sample.weights[:: sample.parts]
    return list(map(sample.field.columns_of, contiguous_folds(sample.count, weights)))


def contiguous_folds(n: int, weights: Array | None = None, count: int = FOLDS) -> list[Indices]:
    """Split range(n) into up to `count` folds of consecutive rows, of about equal weight.

    Consecutive rows keep neighbours in time together.
    """
    (size, longer), runs = divmod(n, min(count, n)), np.arange(1, min(count, n))
    ends = size * runs + np.minimum(runs, longer)
    if weights is not None:
        ends = np.searchsorted((np.cumsum(weights) - weights / 2) / weights.mean(), ends)
    return [np.arange(a, b) for a, b in itertools.pairwise([0, *ends.tolist(), n]) if a < b]
