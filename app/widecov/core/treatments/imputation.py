"""Filling gaps by stochastic EM, so that the completed matrix suits every method.

Each round draws a fold's gaps from their distribution given its observed cells, under a small blend
that is fitted on the other folds. A fit that had seen a row would confirm whatever filled it.

There are 4 to 20 rounds. The last draw is a little wider for a variable with few values, and a
variable's draws are held near its observed spread. Memory is linear in p.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.core.breakdown import reporting_breakdown, require_no_nan
from widecov.core.estimators.blend.drivers import CommonFactors, HeldOutShrinkage
from widecov.core.estimators.blend.ensemble import Ensemble, Member
from widecov.core.estimators.blend.knowledge.members import Believed, OnRelatives
from widecov.core.estimators.blend.knowledge.target import Target
from widecov.core.estimators.blend.regressions import Band, Neighbours
from widecov.core.estimators.blend.schedule import Schedule
from widecov.core.estimators.blend.whiteners import Explicit, Whitener
from widecov.core.estimators.cross_validated import CrossValidated
from widecov.core.linalg import Array, row_squares
from widecov.core.samples.folds import FEWEST_SAMPLES, FOLDS, contiguous_folds
from widecov.core.samples.sample import Sample, plain_sample
from widecov.core.treatments.regression import Design, regress_out
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint

_MEMBERS: tuple[Member, ...] = (
    ("standard", HeldOutShrinkage(exact=True)),
    ("standard", CommonFactors(2, exact=True)),
    ("standard", CommonFactors(8, exact=True)),
    ("standard", Band(2)),
    ("standard", Band(9)),
    ("standard", HeldOutShrinkage(exact=True, after=Band(3))),
)
_NEIGHBOURS: tuple[Member, ...] = (
    ("standard", Neighbours(8, 0.01)),
    ("standard", Neighbours(4, 0.02, orders=4)),
)
FEW_VARIABLES = 400  # up to which p × p matrices are small, and quicker than the structures
_FEWEST_ROUNDS, _MOST_ROUNDS, _CELLS = 4, 20, 1e6  # as many rounds as go over that many cells
_SMALLEST_SHARE = 0.05  # of the ensemble's weight, for a member to be kept
_PARAMETERS = 10  # about how many are fitted for each variable
_MOST_WIDENING = 0.5  # of the last draw, as a share of its own size
_MOST_DRIFT = 2.0  # of the expected values, in observed standard deviations
_MOST_STEPS, _TOLERANCE = 200, 1e-3  # of the conjugate gradients


@reporting_breakdown("Filling the gaps by missing=impute", "Use missing=mean or drop_samples")
def impute(
    data: Array, weights: Array | None, design: Design, targets: Mapping[str, Target] | None = None
) -> tuple[Array, Array]:
    """Return a copy of `data` (n × p) with each NaN replaced by a draw, given the rest of its row.

    With it comes the share of each variable's filled variance (p) that is random noise. Each
    variable must have two observed values. The seed is fixed. `targets` are those of the
    caller's knowledge, in the order of these columns.
    """
    gaps, random = np.isnan(data), np.random.default_rng(0)
    (n, p), center = data.shape, design.center
    # Measured from an observed value, so that a constant variable stays exactly constant.
    origin = np.nanmax(data, axis=0) * center
    values = data - origin.astype(np.float64)
    mean = np.nanmean(values, axis=0) * center
    spread = np.sqrt(np.nanmean((values - mean) ** 2, axis=0))
    widening = _widening(values - mean, spread)
    np.copyto(values, mean + spread * random.standard_normal((n, p)), where=gaps)
    gaps &= spread > 0

    informed: list[Member] = [
        ("standard", model)
        for name in targets or ()
        for model in (Believed(name, pull=1, rescaled=True), OnRelatives(name, 8, rows=10))
    ]
    ensemble = Ensemble([*_MEMBERS, *_NEIGHBOURS * (p <= FEW_VARIABLES), *informed], targets)
    rounds = _rounds(n, p) if gaps.any() and n >= FEWEST_SAMPLES else 0
    expected = np.where(gaps, mean, values)
    counts = gaps * (1.0 if weights is None else weights[:, None])
    for number in range(rounds):
        extra = (number == rounds - 1) * widening
        if not number % 2:
            whole = _training_sample(values, weights, design)
            evidence = ensemble.evidence(whole, Schedule.thorough(whole.n, p))
            del whole
            if evidence is None:
                break
            mixture = ensemble.weights(evidence, _SMALLEST_SHARE)
        # In the later rounds the expected values are averaged, which damps the chain's wandering.
        pace = 1 / max(1, number + 1 - rounds // 2)
        # Interleaved folds let a row's neighbours in time inform it; contiguous ones, which come
        # last, keep that from making the draws too sure.
        interleaved = [np.arange(start, n, FOLDS) for start in range(min(n, FOLDS))]
        for rows in contiguous_folds(n, weights) if (rounds - number) % 2 else interleaved:
            others = np.delete(np.arange(n), rows)
            rows = rows[gaps[rows].any(axis=1)]
            if not len(rows):
                continue
            try:
                own = None if weights is None else weights[others]
                train = _training_sample(values[others], own, design.only(others))
            except UnusableError:
                continue  # all the variation lies in this fold
            if whitener := ensemble.summed(train, mixture):
                effects = train.effects.of(design.columns[rows]) if train.effects else 0
                usual = train.mean + effects
                draw = _Draw.of(whitener, values[rows] - usual, gaps[rows], random)
                expected[rows] += pace * (draw.expected + usual - expected[rows])
                drawn = expected[rows] + draw.noise + extra * draw.own_noise
                values[rows] = require_no_nan(np.where(gaps[rows], drawn, values[rows]))
        # Where most of a variable is drawn, the chain would else feed on its own draws.
        noise = _shrunk_to(values - expected, spread * (1 + extra), counts)
        expected = mean + _shrunk_to(expected - mean, _MOST_DRIFT * spread, counts)
        np.copyto(values, require_no_nan(expected + noise), where=gaps)
    drawn, foreseen = (_mean_squares(x, counts) for x in (values - expected, expected - mean))
    shares = drawn / np.maximum(drawn + foreseen, 1e-300)
    return np.where(np.isnan(data), values + origin, data), shares


def operations(n: int, p: int) -> float:
    """Return about how many floating-point operations it takes to impute n × p data."""
    one_fit = CrossValidated().price(n, p).operations
    one_fold = 3 * one_fit + 300.0 * n * p * min(n, p) / FOLDS + 3e8 + 1.5e5 * p
    return _rounds(n, p) * FOLDS * one_fold


def _rounds(n: int, p: int) -> int:
    """Return how many rounds of stochastic EM impute n × p data: fewer for larger data."""
    return int(np.clip(_CELLS / (n * p), _FEWEST_ROUNDS, _MOST_ROUNDS))


def _training_sample(values: Array, weights: Array | None, design: Design) -> Sample:
    """Return complete `values` (n × p) as a weighted sample, with `design` regressed out."""
    return regress_out(plain_sample(values, center=design.center, weights=weights), design)[0]


def _shrunk_to(cells: Array, bound: Array, counts: Array) -> Array:
    """Shrink each column whose root mean square, weighted by `counts`, exceeds its `bound`."""
    sizes = np.sqrt(_mean_squares(cells, counts))
    return np.asarray(cells * np.minimum(1, bound / np.maximum(sizes, 1e-150)))


def _mean_squares(cells: Array, counts: Array) -> Array:
    """Return each column's mean square (p) under the weights `counts` (n × p), or 0 if none."""
    totals = np.einsum("ij,ij,ij->j", cells, cells, counts)
    return np.asarray(totals / np.maximum(counts.sum(axis=0), 1e-300))


def _widening(deviations: Array, spread: Array) -> Array:
    """Return the share of extra noise (p) for each variable's last imputed draw.

    It allows for the error of a model that was fitted to few observed cells. Earlier draws are not
    widened, or the next round would learn that as variance and add to it.
    """
    products = np.nansum(deviations[1:] * deviations[:-1], axis=0)
    count = np.count_nonzero(~np.isnan(deviations), axis=0)
    pairs = np.count_nonzero(~np.isnan(deviations[1:] + deviations[:-1]), axis=0)
    autocorrelation = products / np.maximum(pairs * spread**2, 1e-300)
    squared = np.minimum(autocorrelation**2, 0.9)
    # Bartlett's count: samples that resemble the one before say less.
    count = count * (1 - squared) / (1 + squared)
    return np.asarray(np.minimum(np.sqrt(1 + _PARAMETERS / count) - 1, _MOST_WIDENING))


@dataclass(frozen=True)
class _Draw:
    """The expected values of some rows' gaps, and a random draw about them."""

    expected: Array  # k × p: the rows, with each gap at its mean given the observed cells
    noise: Array  # k × p: a draw about that, and zero where observed
    own_noise: Array  # the part of each cell's noise that the rest of its row does not predict

    @classmethod
    def of(
        cls, whitener: Whitener, rows: Array, gaps: NDArray[np.bool_], random: np.random.Generator
    ) -> "_Draw":
        """Draw the `gaps` of `rows` (k × p), under the covariance that the whitener W stands for.

        The gaps that bring W x closest to white noise are a draw from their distribution.
        """
        k, p = rows.shape
        if p <= FEW_VARIABLES:
            whitener = Explicit(upper := whitener.upper())
            precisions = row_squares(upper)
        else:
            probes = whitener.apply_transposed(random.choice([-1.0, 1.0], (32, p)))
            precisions = np.mean(probes**2, axis=0)
        both, zeros = np.vstack([rows, np.zeros((k, p))]), np.zeros((k, p))
        targets = np.vstack([zeros, random.standard_normal((k, p))])
        white = targets - _least_squares(
            whitener, both, targets, np.vstack([gaps / precisions] * 2)
        )
        # A row that is large where it was observed is as large in its gaps.
        observed = np.count_nonzero(~gaps, axis=1)
        size = np.sqrt((row_squares(np.clip(white[:k], -3, 3)) + 4) / (observed + 4))[:, None]
        noise = size * both[k:]
        return cls(both[:k], noise, size * whitener.apply_transposed(white[k:]) / precisions)


def _least_squares(whitener: Whitener, rows: Array, targets: Array, steps: Array) -> Array:
    """Adjust cells of `rows` (k × p) in place, to bring the whitened rows nearest to `targets`.

    Only cells where `steps` is not 0 move. Uses conjugate gradients, preconditioned by `steps`,
    which need only products with the whitener. Returns `targets` less the whitened rows.
    """
    residuals = targets - whitener.apply(rows)
    direction, before = np.zeros_like(rows), np.ones(len(rows))
    enough, moving = _TOLERANCE * np.count_nonzero(steps, axis=1), np.ones(len(rows), dtype=bool)
    for _ in range(_MOST_STEPS):
        checkpoint()
        slope = whitener.apply_transposed(residuals)
        squares = np.einsum("ij,ij,ij->i", slope, slope, steps)
        # A row that has converged must stay put: its next step would be rounding over rounding.
        moving &= squares > enough
        if not moving.any():
            break
        turn = np.divide(squares, before, out=np.zeros(len(rows)), where=moving)
        direction = slope * steps + turn[:, None] * direction
        image = whitener.apply(direction)
        length = np.divide(squares, row_squares(image), out=np.zeros(len(rows)), where=moving)
        rows += length[:, None] * direction
        residuals -= length[:, None] * image
        before = squares
    return residuals
