"""The arithmetic of samples' weights."""

import numpy as np

from widecov.core.linalg import EPS, Array
from widecov.errors import UnusableError

_FEWEST_EFFECTIVE = 1.5


def effective_count(weights: Array) -> float:
    """Kish's: as many equally weighted samples would give as precise a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))


def normalised(weights: Array) -> Array | None:
    weights = weights / weights.max()
    if effective_count(weights) < _FEWEST_EFFECTIVE:
        raise UnusableError(
            "too_few_samples",
            f"The weights leave {effective_count(weights):.2f} effective samples, and an estimate "
            f"needs {_FEWEST_EFFECTIVE:g}. Make them more even, or raise `half_life`.",
        )
    return None if weights.min() > 1 - 4 * EPS else weights / weights.mean()


def row_multipliers(weights: Array | None, sizes: Array | None, means: int) -> Array | None:
    if weights is None:
        return None if sizes is None else 1 / sizes
    # As numpy.cov has it with `aweights`: the weighted mean takes the share 1 / count of the sum.
    n, count = len(weights), effective_count(weights)
    roots: Array = np.sqrt(weights * (1 - means / n) / (1 - means / count))
    return roots if sizes is None else roots / sizes
