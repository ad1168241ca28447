"""Held-out likelihoods under every bandwidth of `banded_precision`, for the price of one.

Let f be a variable's residual on the k before it, and b the residual of the (k + 1)-th before it on
those same k. One step of the lattice, f − αb and b − βf, gives both for k + 1. Schur's recursion
finds each α and β from the band of the correlation matrix, with no pass over the training rows.
"""

import numpy as np

from widecov.core.linalg import Array, band_products, blocks
from widecov.core.samples.folds import Fold

_TRUSTED_SHARE = 1e-5  # of a variable's variance: the least residual that this resolves well
_COLUMNS, _TEST_ENTRIES = 1024, 2**15  # these keep the work in the cache


def log_likelihoods(fold: Fold, widest: int) -> Array:
    """A row for each bandwidth from 0, and a column for each held-out sample.

    It ends short of `widest` where some residual grows too small to trust.
    """
    train = fold.train
    deviations = np.sqrt(train.positive_variances)
    totals = np.full((widest + 1, len(fold.test)), 2 * np.log(deviations).sum())
    totals += train.p * np.log(2 * np.pi)
    for block in blocks(train.p, _COLUMNS):
        # The lattice of a block starts `widest` columns early, and those columns are not scored.
        used = slice(max(block.start - widest, 0), block.stop)
        scored = slice(block.start - used.start, None)
        band = band_products(train.values[:, used], len(totals) - 1)
        lengths = np.sqrt(train.m) * deviations[used]
        for lag in range(1, len(band)):
            band[lag, lag:] /= lengths[lag:] * lengths[: len(lengths) - lag]
        steps, shares = _schur(band)
        totals = totals[: len(shares)]
        totals += np.log(shares[:, scored]).sum(axis=1)[:, None]
        weights = 1 / shares
        weights[:, : scored.start] = 0
        for rows in blocks(len(fold.test), max(1, _TEST_ENTRIES // len(lengths))):
            totals[:, rows] += _squares(fold.test[rows, used] / deviations[used], steps, weights)
    return np.asarray(-0.5 * totals)


def _schur(band: Array) -> tuple[list[tuple[Array, Array]], Array]:
    """α and β of each step, for the columns past that step; and each f's share of its variance."""
    forward, backward = band[1:].copy(), band[1:].copy()  # products of f and b with earlier columns
    shares, backward_shares = [np.ones(band.shape[1])], np.ones(band.shape[1])
    steps = []
    for lag in range(1, min(len(band), band.shape[1])):
        own, behind = shares[-1][lag:], backward_shares[:-1]
        forward, backward = forward[:, 1:], backward[:-1, :-1]
        product, forward = forward[0], forward[1:]
        alpha, beta = product / behind, product / own
        kept = 1 - alpha * beta
        if min((own * kept).min(), (backward_shares := behind * kept).min()) < _TRUSTED_SHARE:
            break
        forward, backward = forward - alpha * backward, backward - beta * forward
        steps.append((alpha, beta))
        shares.append(np.concatenate([shares[-1][:lag], own * kept]))
    return steps, np.array(shares)


def _squares(forward: Array, steps: list[tuple[Array, Array]], weights: Array) -> Array:
    """For each bandwidth, each row's weighted sum of squared residuals. Overwrites `forward`."""
    backward, squares = forward.copy(), [forward**2 @ weights[0]]
    for lag, (alpha, beta) in enumerate(steps, 1):
        behind, own = backward[:, :-1], forward[:, lag:]
        backward = behind - beta * own
        own -= alpha * behind
        squares.append(forward**2 @ weights[lag])
    return np.array(squares)
