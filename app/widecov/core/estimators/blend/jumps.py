"""A floor for the few variables that made one great jump together, and may next jump apart."""

import numpy as np

from widecov.core.linalg import Array
from widecov.core.samples.sample import Sample

_SHARE = 0.5  # of its sum of squares, in one row
_DEVIATIONS = 6.0  # of its other rows: far beyond a Gaussian cell, however few the rows are
_FEW = 0.25  # of the variables; if more jump, the whole row is large, which is no lone jump


def jump_floors(sample: Sample) -> Array:
    """In the sample's units. By the rule of succession it recurs once in n + 2, alone in half."""
    rows = np.abs(sample.values).argmax(axis=0)
    jumps, totals = sample.values[rows, np.arange(sample.p)] ** 2, sample.m * sample.variances
    jumped = jumps > np.maximum(_SHARE * totals, _DEVIATIONS**2 * (totals - jumps) / sample.degrees)
    jumped &= np.bincount(rows, jumped)[rows] <= max(2, _FEW * sample.p)
    return np.where(jumped, jumps / (2 * (sample.n + 2)), 0)
