"""Two tests that knowledge must pass before the folds weigh it, since they cannot make either.

Shuffled knowledge still shrinks, and so can earn weight by luck, with no warning that its variables
are in the wrong order. And a prior that was computed from the samples has seen the held-out rows,
so the folds would trust it far too much.

The first test is Mantel's. The variables must correlate with the eight that are most like them, or
have squared correlations with them, 3.5 standard deviations more than in 120 shuffles. A prior
passes anyway if its variances clearly follow the samples', or if all its correlations are the same.
The second test is `some_are_too_even`.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvalsh_tridiagonal

from widecov.core.linalg import Array, Indices, evenly_spaced

_FEWEST_VARIABLES, _FEWEST_CELLS = 10, 200  # with less, right knowledge would often fail the test
_VARIABLES, _RELATIVES, _ROWS = 256, 8, 1000  # the most that the test looks at
_SHUFFLES = 120
_BEYOND_CHANCE = 3.5  # standard deviations
SEED = 271_828  # not 0, with which a caller may well have shuffled the columns

_NULL_DRAWS, _FEWEST_EIGENVALUES = 8, 3
# The spread of r eigenvalues varies by about 2.7 / r of itself.
_MARGIN, _LEAST_MARGIN, _FLAT = 9.0, 0.1, 0.02


# For k chosen variables and a count c, it gives the others that are most like each (k × c), and
# how strongly each pair should correlate, up to a factor. The variables' order must play no part.
MostAlike = Callable[[Indices, int], tuple[Indices, NDArray[Any]]]


def weighted_by_rank(nearest: Indices) -> tuple[Indices, Array]:
    """Return neighbours (k × c), which stand nearest first, with weights that fall with rank."""
    return nearest, np.broadcast_to(np.arange(1, nearest.shape[1] + 1) ** -0.5, nearest.shape)


def can_be_screened(rows: NDArray[Any]) -> bool:
    """Tell whether the rows (n × p) are enough to tell right knowledge from shuffled."""
    return rows.shape[1] >= _FEWEST_VARIABLES and rows.size >= _FEWEST_CELLS


def beats_shuffles(most_alike: MostAlike, rows: NDArray[Any]) -> bool:
    """Tell whether variables correlate more with those that are said to be alike than by chance.

    `rows` (n × p) are the standardised samples. It is Mantel's test, once for the correlations and
    once for their squares, since like variables may differ in sign or in phase. Data that are too
    small to tell always pass.
    """
    if not can_be_screened(rows):
        return True
    p = rows.shape[1]
    chosen = np.arange(p)[evenly_spaced(p, _VARIABLES)]
    others, likeness = most_alike(chosen, _RELATIVES)
    pairs, likeness = [chosen.repeat(others.shape[1]), others.ravel()], likeness.ravel()
    involved, places = np.unique(pairs, return_inverse=True)
    columns = rows[evenly_spaced(len(rows), _ROWS), involved]
    products, count = (columns.T @ columns.conj()).ravel(), len(involved)

    orders = np.tile(np.arange(count), (1 + _SHUFFLES, 1))
    orders[1:] = np.random.default_rng(SEED).permuted(orders[1:], axis=1)
    first, second = places.reshape(2, -1)
    found = products.take(count * orders[:, first] + orders[:, second])
    totals = np.array([(found @ likeness.conj()).real, np.abs(found) ** 2 @ np.abs(likeness) ** 2])
    excess = totals[:, 0] - totals[:, 1:].mean(axis=1)
    return bool(
        np.any(excess > _BEYOND_CHANCE * totals[:, 1:].std(axis=1) + 1e-9 * np.abs(totals[:, 0]))
    )


def some_are_too_even(white: NDArray[Any]) -> bool:
    """Tell whether rows (n × p) that a prior has whitened are more even than independent noise.

    New rows have eigenvalues that spread as those of noise do, if the prior is exactly right, and
    else further. Rows that went into the prior are capped by their own share of it, so that the
    leading eigenvalues crowd together. The halves and the quarters of the rows are tried too, since
    an earlier window may overlap only those.
    """
    return any(
        map(_are_too_even, (run for count in (1, 2, 4) for run in np.array_split(white, count)))
    )


def _are_too_even(rows: NDArray[Any]) -> bool:
    """Tell whether the leading eigenvalues of rows (k × p) spread clearly less than noise's do."""
    rank, other = sorted((len(rows) - 1, rows.shape[1]))
    if rank < _FEWEST_EIGENVALUES:
        return False
    rows = rows - rows.mean(axis=0)
    gram = rows @ rows.conj().T if len(rows) < rows.shape[1] else rows.conj().T @ rows
    values, bound = np.linalg.eigvalsh(gram)[-rank:], 1 - max(_MARGIN / rank, _LEAST_MARGIN)
    return bool(
        values[-1] > 0 and _leading_spread(values) < max(bound, _FLAT) * _noise_spread(rank, other)
    )


def _leading_spread(ascending: Array) -> float:
    """Return the standard deviation of the logs of the largest third of some eigenvalues."""
    leading = ascending[-max(len(ascending) // 3, 3) :]
    return float(np.log(np.maximum(leading, 1e-12 * leading[-1])).std())


@functools.lru_cache(256)
def _noise_spread(rank: int, other: int) -> float:
    """Return the mean `_leading_spread` of Gaussian noise (rank × other), by a seeded simulation.

    Such noise has the singular values of a bidiagonal matrix of χ variables, which is quick.
    """
    random, spreads = np.random.default_rng(0), []
    for _ in range(_NULL_DRAWS):
        on, below = (
            random.chisquare(other - np.arange(rank)),
            random.chisquare(np.arange(1, rank)[::-1]),
        )
        values = eigvalsh_tridiagonal(on + np.append(0, below), np.sqrt(on[:-1] * below))
        spreads.append(_leading_spread(values))
    return float(np.mean(spreads))
