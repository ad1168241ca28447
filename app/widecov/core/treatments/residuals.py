"""Samples that have already lost degrees of freedom, as residuals of a regression have."""

import numpy as np

from widecov.core.linalg import Array, column_squares

_NULL = 1e-4  # of the next eigenvalue: how small one must be to count as lost


def independent_rows(residuals: Array, lost: int) -> Array | None:
    """n − `lost` rows with the same cross-products; None if the rank of `residuals` is higher.

    Reflections turn `lost` null directions into the first rows, which are then zero. Each other
    row changes little, so folds of them are still runs of time.
    """
    if (null := _null_directions(residuals, lost)) is None:
        return None
    rows = residuals.copy()
    for _ in range(lost):
        mirror = null[:, 0].copy()
        mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
        mirror /= np.linalg.norm(mirror)
        rows -= np.outer(2 * mirror, mirror @ rows)
        null -= np.outer(2 * mirror, mirror @ null)
        rows, null = rows[1:], null[1:, 1:]
    return rows


def _null_directions(residuals: Array, count: int) -> Array | None:
    """n × count, orthogonal to every column."""
    n, p = residuals.shape
    unit = residuals / np.sqrt(np.maximum(column_squares(residuals), 1e-300))
    if p + count <= n:
        others = np.random.default_rng(0).standard_normal((n, count))
        return np.linalg.qr(np.hstack([unit, others]))[0][:, p:]
    values, vectors = np.linalg.eigh(unit @ unit.T)
    lost = values[count - 1] <= max(_NULL * values[count], 1e-12 * values[-1])
    return vectors[:, :count] if lost else None
