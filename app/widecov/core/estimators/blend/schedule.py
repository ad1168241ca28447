"""How thoroughly `blend` cross-validates its members: on which folds, and with which shortcuts.

Every shortcut takes some rows to stand for the others. That fails where variables seldom move, for
a few folds may miss the very rows that a member is there for. Skipping folds also fails in a series
that drifts, whose folds all differ, and at a deficient rank, where a few rows change a whole fit.

The rows are cut into five contiguous folds. All are scored, or only the first and the last above
600 variables. Unless some variables mostly hold one value, there are three shortcuts:

- A fold's fits are rougher than the final ones. `cross_validated` uses two of its own five folds,
  or one from 150 samples and variables on. The clusters take two draws in place of up to eight,
  from 40 variables on, and the neighbours two orders. The rows' sizes for the robust view are
  measured once, on all the rows.
- The members race, given 20 samples and up to 600 variables. A member that has no weight after two
  folds, or after three, is not fitted to the rest. Its score is over the folds that it was in. If a
  member fails after others have dropped out, the race starts again without it.
- From 10,000 cells on, three folds may be scored in place of five, and members then drop out after
  the first already. The three include the last. Their rows must be as large, beside the other rows,
  as those of all five are, to within 5%. After a burst of volatility there may be no such three,
  and then all five are scored.

Three folds move the typical variance by up to a tenth from what five would give, in either
direction. They cost under 0.001 in held-out log-likelihood per cell on a typical window of stock
returns. The shortcuts that serve every fit, and not only the folds, are in `drivers`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from widecov.core.breakdown import NUMERICAL_ERRORS
from widecov.core.estimators.blend.views import FULL, Care, row_sizes
from widecov.core.linalg import Array
from widecov.core.samples.folds import FOLDS, held_out_runs
from widecov.core.samples.sample import Sample
from widecov.core.treatments.series import serial_correlation

_MANY_VARIABLES = 600  # beyond which the first and the last fold are evidence enough
_MANY_SAMPLES = 4 * FOLDS
_MANY_CELLS = 10_000  # from which one fold can rule a member out, and three can weigh the rest
_RACE_ORDER = (1, 3, 0, 4, 2)  # of the folds, when members may be dropped; two far ones first
# The threes that may stand for all. The first that will do is taken, so that overlapping windows
# mostly score the same ones. Each has the latest rows.
_TRIPLES = (2, 4, 0), (2, 4, 1), (3, 4, 0), (3, 4, 1), (2, 4, 3), (1, 4, 0)
_MOST_MISMATCH = 0.05  # of three folds' volatility with all five's, and so of the blend's scale


@dataclass(frozen=True)
class Schedule:
    """The folds on which an ensemble's members are scored, and the shortcuts that it may take."""

    folds: Sequence[int]  # their numbers, in the order in which they are scored
    # After how many folds the members with no weight are dropped, and not fitted to the others.
    drops_after: Sequence[int] = ()
    care: Care = FULL  # of the fits to the folds
    skips_folds: bool = False  # the rows are so alike that three folds stand for all five

    @classmethod
    def thorough(cls, n: int, p: int) -> Self:
        """Return the schedule that fits every member in full, to each fold that n × p data need."""
        return cls((0, -1) if p > _MANY_VARIABLES and n >= _MANY_SAMPLES else range(FOLDS))

    @classmethod
    def quick(cls, sample: Sample) -> Self:
        """Return the schedule with every shortcut that this sample allows."""
        thorough = cls.thorough(sample.n, sample.p)
        if sample.floors is not None:
            return thorough
        # A row's size hardly depends on which others are held out, so it is measured once.
        care = Care(is_rough=True, sizes=(sizes := functools.cache(lambda: row_sizes(sample))))
        if sample.effective_samples < _MANY_SAMPLES or len(thorough.folds) < FOLDS:
            return cls(thorough.folds, care=care)
        is_ample = sample.n * sample.p >= _MANY_CELLS and sample.rank == min(sample.m, sample.p)
        if is_ample and not serial_correlation(sample) and (folds := _typical_folds(sample, sizes)):
            return cls(folds, drops_after=(1, 2), care=care, skips_folds=True)
        return cls(_RACE_ORDER, drops_after=(2, 3), care=care)


def _typical_folds(sample: Sample, sizes: Callable[[], Array]) -> tuple[int, ...]:
    """Return the last fold and two others that together are as volatile as all five, if any are.

    The weights set the blend's scale, so it would run low if only calm folds were scored.
    """
    if len(runs := held_out_runs(sample)) < FOLDS:
        return ()
    try:  # `robust` has evened out the rows already
        squares = sizes() ** 2 if sample.sizes is None else np.ones(sample.n)
    except NUMERICAL_ERRORS:
        return ()
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    masses = np.array([weights[run].sum() for run in runs])
    totals = np.array([weights[run] @ squares[run] for run in runs])
    # How large each fold's rows are, beside those that the members are fitted to.
    ratios = totals / masses * (masses.sum() - masses) / (totals.sum() - totals)

    def mismatch(folds: tuple[int, ...]) -> float:
        return float(abs(np.log(ratios[list(folds)].mean() / ratios.mean())))

    return next((folds for folds in _TRIPLES if mismatch(folds) < _MOST_MISMATCH), ())
