"""The test of whether knowledge fits the samples any better than shuffled copies of it do.

The folds cannot tell that. Shuffled knowledge still shrinks, and so can earn weight by luck, at a
cost on new rows and with no warning that its variables are in the wrong order.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Indices, evenly_spaced

_FEWEST_VARIABLES, _FEWEST_CELLS = 10, 200  # with less, right knowledge would often fail the test
_VARIABLES, _RELATIVES, _ROWS = 256, 8, 1000  # the most that the test looks at
_SHUFFLES = 60
_BEYOND_CHANCE = 3.2  # standard deviations, which about one shuffle in 200 reaches


def beats_shuffles(rows: NDArray[Any], relatives: Indices, likeness: NDArray[Any]) -> bool:
    """Tell whether variables correlate with their `relatives` more than with random others.

    It is Mantel's test, once for the correlations and once for their squares, since relatives may
    differ in sign or in phase. Data that are too small to tell always pass.

    Args:
        rows: The standardised samples (n × p).
        relatives: The variables (p × k) that the knowledge links to each one, or −1 for none.
        likeness: How strongly each of those pairs (p × k) is said to correlate.
    """
    if rows.shape[1] < _FEWEST_VARIABLES or rows.size < _FEWEST_CELLS:
        return True
    tried = evenly_spaced(len(relatives), _VARIABLES), slice(_RELATIVES)
    own = np.broadcast_to(np.arange(len(relatives))[:, None], relatives.shape)
    present = relatives[tried] >= 0
    pairs, likeness = [own[tried][present], relatives[tried][present]], likeness[tried][present]
    involved, places = np.unique(pairs, return_inverse=True)
    columns = rows[evenly_spaced(len(rows), _ROWS), involved]
    products, count = (columns.T @ columns.conj()).ravel(), len(involved)

    orders = np.tile(np.arange(count), (1 + _SHUFFLES, 1))
    orders[1:] = np.random.default_rng(0).permuted(orders[1:], axis=1)
    first, second = places.reshape(2, -1)
    found = products.take(count * orders[:, first] + orders[:, second])
    totals = np.array([(found @ likeness.conj()).real, np.abs(found) ** 2 @ np.abs(likeness) ** 2])
    excess = totals[:, 0] - totals[:, 1:].mean(axis=1)
    return bool(
        np.any(excess > _BEYOND_CHANCE * totals[:, 1:].std(axis=1) + 1e-9 * np.abs(totals[:, 0]))
    )
