"""The variance of the variables that have not moved yet, of which wide data may have thousands."""

from dataclasses import replace

import numpy as np

from widecov.core.forms import Summed
from widecov.core.samples.sample import Sample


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
