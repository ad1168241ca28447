"""The leading eigenpairs of an operator, to full accuracy and in memory linear in its size."""

from collections.abc import Callable

import numpy as np

from widecov.core.linalg.dense import Array, blocks, row_squares

_TOLERANCE, _ROUNDING = 1e-12, 1e-14  # for a residual, over its own eigenvalue and the largest
_SPARE = 6  # vectors beyond those wanted, which keep a near tie at the end from slowing it
_MOST_STEPS = 600


def basis_rows(count: int) -> int:
    return 5 * (count + _SPARE) + 40


def leading_eigenpairs(
    apply: Callable[[Array], Array], size: int, count: int
) -> tuple[Array, Array]:
    """The values, descending, and their vectors as rows. `apply` is positive definite, on rows.

    Block Lanczos with thick restarts. ARPACK takes one vector at a time, so that it can miss the
    copies of a repeated eigenvalue, and a block costs a form little more than a vector does.
    """
    width, most = count + _SPARE, basis_rows(count)
    random = np.random.default_rng(0)
    basis, images, used = np.empty((most, size)), np.empty((most, size)), 0
    projected, fresh = np.zeros((most, most)), random.standard_normal((width, size))
    for _ in blocks(_MOST_STEPS, 1):
        for _twice in range(2):
            fresh = fresh - (fresh @ basis[:used].T) @ basis[:used]
            fresh = np.linalg.qr(fresh.T)[0].T
        new, used = slice(used, used + len(fresh)), used + len(fresh)
        basis[new], images[new] = fresh, apply(fresh)
        projected[new, :used] = images[new] @ basis[:used].T
        values, rotation = np.linalg.eigh(projected[:used, :used])
        values, rotation = values[::-1], np.ascontiguousarray(rotation.T[::-1])
        vectors = rotation[:width] @ basis[:used]
        residuals = (rotation[:width] @ images[:used] - values[:width, None] * vectors) / values[0]
        allowed = _TOLERANCE * values[:width] / values[0] + _ROUNDING
        if not (unsettled := row_squares(residuals) > allowed**2)[:count].any():
            return values[:count], vectors[:count]
        fresh = residuals[unsettled]
        if used + width > most:
            kept = rotation[: 2 * width]
            basis[: len(kept)], images[: len(kept)] = kept @ basis[:used], kept @ images[:used]
            used = len(kept)
            projected[:used, :used] = images[:used] @ basis[:used].T
    raise np.linalg.LinAlgError("the leading eigenvalues lie too close together to be told apart")
