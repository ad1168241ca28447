"""Risks that five folds are too few to show, in nats per sample and variable."""

import numpy as np

from widecov.core.estimators.banded import BandedPrecision
from widecov.core.samples.sample import Sample

_FEWEST_SAMPLES = 13  # with fewer, every variable looks rare or jumpy
_RARE_MOVES, _NATS_PER_RARE_VARIABLE = 3, 2.0
_JUMP_SHARE, _JUMP_RECURRENCE = 1 / 3, 0.1


def rare_variable_risk(sample: Sample) -> float:
    """Of taking each variable's own variance on trust.

    A variable that leaves its usual value in only a few samples (a rare count, a border pixel)
    will later move further than any fold shows.
    """
    if sample.n < _FEWEST_SAMPLES:
        return 0.0
    usual = np.median(sample.values[: 2 * _RARE_MOVES + 1], axis=0)
    moves = np.count_nonzero(sample.values != usual, axis=0)
    return _NATS_PER_RARE_VARIABLE * float(np.mean(moves <= _RARE_MOVES))


def lone_jump_risk(method: BandedPrecision, sample: Sample) -> float:
    """Of trusting neighbours to move together because they once jumped together.

    One sample that holds a third of a variable's variance decides its regression. This is the
    cost if that jump recurs without the neighbours, at a tenth of its observed rate.
    """
    jumps = np.maximum(sample.values.max(axis=0), -sample.values.min(axis=0))
    jumps[jumps**2 <= _JUMP_SHARE * sample.m * sample.variances] = 0
    if sample.n < _FEWEST_SAMPLES or not jumps.any() or not method.bandwidth:
        return 0.0
    # Variables further apart than the bandwidth do not interact, and so can share a row.
    stride, columns = (method.bandwidth + 1) * sample.parts, np.arange(sample.p)
    rows = np.zeros((stride, sample.p))
    rows[columns % stride, columns] = jumps
    distance = float(method.fit(sample).form.mahalanobis(rows).sum())
    return _JUMP_RECURRENCE * distance / (2 * sample.n * sample.p)
