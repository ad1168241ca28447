"""The variances of variables that have hardly moved yet, of which wide data may have thousands."""

from dataclasses import replace

import numpy as np

from widecov.core.estimators.floor import floors_of
from widecov.core.forms import Summed
from widecov.core.linalg import Array
from widecov.core.samples.sample import Sample

_LEAPING = 5.0  # the mean whitened square, were each cell held against the others of its variable
_DRIVERS, _PRIOR_DEGREES = 3, 4


def shared_floors(sample: Sample) -> Array | None:
    """For the variables that mostly hold one value, if some of those leap out of near silence.

    In mass spectra they do, and one such cell can outweigh all the others; in counts they do not.
    Two folds are too few to show such cells, so this looks at every row. The floor is the one that
    `factor` would give these variables.
    """
    if not (rare := (floors_of(sample) > 0) & (sample.variances > 0)).any():
        return None
    values, variances = sample.values[:, rare], sample.variances[rare]
    shares = np.maximum(values.max(axis=0), -values.min(axis=0)) ** 2 / sample.m
    others = np.maximum(variances - shares * sample.n / sample.m, variances.min())
    if np.mean(shares / others) < _LEAPING:
        return None
    quiet = rare | (sample.variances == 0)
    gram = values @ values.T if sample.n < rare.sum() else values.T @ values
    unexplained = np.linalg.eigvalsh(gram)[:-_DRIVERS].sum() / (sample.m * quiet.sum())
    floor = unexplained * _PRIOR_DEGREES / (sample.m + _PRIOR_DEGREES)
    return np.where(quiet & (sample.variances < floor), floor, 0)


def with_constants_set(form: Summed, sample: Sample) -> Summed:
    """By Good and Turing's rule: they will move as those did that moved in one row alone.

    If none did, by the rule of succession they may yet move once in n + 2 rows, and then as little
    as any variable does.
    """
    constant = sample.variances == 0
    if not constant.any():
        return form
    rows = sample.deviations(np.arange(sample.n))
    close = 1e-9 * np.ptp(rows, axis=0)
    usual = np.median(rows[:3], axis=0)
    moved_once = (
        np.count_nonzero(np.abs(np.subtract(rows, usual, out=rows), out=rows) > close, 0) == 1
    )
    expected = sample.variances[moved_once].sum() / (constant.sum() + moved_once.sum() / sample.n)
    given = form.local_part.diagonal() ** -2.0
    least = np.minimum(given, sample.positive_variances) / (sample.n + 2)
    variances = np.maximum(min(expected, sample.variances.mean()), least)
    return replace(form, spread=form.spread * np.where(constant, np.sqrt(variances / given), 1))
