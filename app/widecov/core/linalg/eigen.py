"""Eigenvalues and eigenvectors: of a sample covariance, and of a matrix known by its products.

`from_gram` and `from_factor` give every non-null eigenpair of S = XᵀX / m, for n × p data X with m
degrees of freedom. `leading_eigenpairs` and `largest_eigenvalue` use Lanczos iterations, whose
memory is linear in the matrix's size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, blocks, invert_upper, row_squares
from widecov.core.linalg.pivoting import PivotedFactor
from widecov.runtime.caching import cached_property
from widecov.runtime.guard import checkpoint

# A Gram matrix loses as many digits as its eigenvalues span.
_GRAM_TRUSTED_SPAN = 1e6
WIDEST_GRAM_SPAN = 1e10  # where six digits are plenty, as for values that will be shrunk
_POWER_STEPS = 4
_SMALLEST_SINGULAR_RATIO = 1e-13  # to the largest; a smaller singular value is raised to this

# A Lanczos residual may be these shares of its own eigenvalue and of the largest, added up.
_TOLERANCE, _ROUNDING = 1e-12, 1e-14
_SPARE_VECTORS = 6  # beyond those wanted, so that a near tie with the last does not slow the search
_MOST_STEPS = 600


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The r non-null eigenvalues of a p × p sample covariance, and their eigenvectors.

    The vectors are held as the product mixing · rows, which is formed only if it is asked for.
    """

    values: Array  # r, descending
    rows: Array  # k × p
    mixing: Array | None = None  # r × k, or None if `rows` are the eigenvectors themselves
    well_conditioned: bool = True  # the values span so little that a Gram matrix resolves them
    floored: bool = False  # some values were too small to resolve, and were raised
    remainder: float = 0.0  # the sum of the values left out, if these are only the leading ones

    @cached_property
    def vectors(self) -> Array:
        """The eigenvectors, as orthonormal rows (r × p)."""
        return self.leading(len(self.values))

    def leading(self, count: int) -> Array:
        """Return the eigenvectors of the `count` largest eigenvalues, as rows (count × p)."""
        if "vectors" in vars(self):
            return self.vectors[:count]
        return self.rows[:count] if self.mixing is None else self.mixing[:count] @ self.rows

    def coordinates(self, rows: Array) -> Array:
        """Return the coordinates (k × r) of `rows` (k × p) along the eigenvectors."""
        if self.mixing is None:
            return rows @ self.vectors.T
        if rows is self.rows:  # the samples themselves, whose Gram matrix gave the mixing
            return self.mixing.T / row_squares(self.mixing)
        return rows @ self.rows.T @ self.mixing.T


def smaller_gram(values: Array) -> Array:
    """Return XXᵀ for data X = `values` (n × p) with n < p, and otherwise XᵀX."""
    return values @ values.T if len(values) < values.shape[1] else values.T @ values


def from_gram(
    values: Array, gram: Array, m: int, noise: Array, span: float = _GRAM_TRUSTED_SPAN
) -> Eigenpairs | None:
    """Return the eigenpairs of XᵀX / m, for data X = `values` (n × p) with m degrees of freedom.

    `gram` is their `smaller_gram`. Returns None unless the rank is full and the
    eigenvalues lie within a factor of `span`. `noise` (p) is the norm of each column's rounding
    error.
    """
    n, p = values.shape
    rank = min(m, p)
    squares, vectors = np.linalg.eigh(gram)
    squares, vectors = squares[::-1][:rank], vectors.T[::-1][:rank]
    noise_square = float(noise @ noise) / min(n, p) + float(noise.max()) ** 2
    if squares[-1] <= max(squares[0] / span, noise_square):
        return None
    if n < p:
        return Eigenpairs(squares / m, values, vectors / np.sqrt(squares)[:, None])
    return Eigenpairs(squares / m, np.ascontiguousarray(vectors))


def leading_from_gram(values: Array, gram: Array, m: int, count: int) -> Eigenpairs:
    """Return about the `count` leading eigenpairs of XᵀX / m, for data X = `values` (n × p).

    `gram` is their `smaller_gram`. Values too small for it to resolve are left out.
    """
    if len(gram) > 2 * count + 12:
        squares, vectors = rough_eigenpairs(gram, count, _POWER_STEPS)
    else:
        squares, vectors = np.linalg.eigh(gram)
        squares, vectors = squares[::-1][:count], vectors[:, ::-1]
    squares = squares[squares > squares[0] / WIDEST_GRAM_SPAN][:m]
    rows, rest = vectors.T[: len(squares)], max(float(np.trace(gram) - squares.sum()), 0) / m
    if len(gram) < values.shape[1]:
        return Eigenpairs(squares / m, values, rows / np.sqrt(squares)[:, None], remainder=rest)
    return Eigenpairs(squares / m, np.ascontiguousarray(rows), remainder=rest)


def rough_eigenpairs(matrices: NDArray[Any], count: int, steps: int) -> tuple[Array, NDArray[Any]]:
    """Return about the `count` largest eigenvalues of each matrix (… × r × r), and their vectors.

    The values descend, and the vectors are columns. A few `steps` of subspace iteration find those
    that stand out, at a tenth of the cost of all r. The matrices are positive semidefinite.
    """
    basis = np.random.default_rng(0).standard_normal((matrices.shape[-1], count))
    for _ in range(steps):
        basis = np.linalg.qr(matrices @ basis)[0]
    values, rotation = np.linalg.eigh(basis.conj().mT @ matrices @ basis)
    return values[..., ::-1], (basis @ rotation)[..., ::-1]


def from_factor(factor: PivotedFactor, m: int) -> Eigenpairs:
    """Return the eigenpairs of a sample covariance XᵀX / m, from XᵀX's pivoted Cholesky factor.

    This suits ill-conditioned data, since the condition number is never squared. Pivoting leaves
    the ill-conditioning in the lengths of the factor's r rows. At unit length their Gram matrix is
    safe to factorise, which reduces the SVD of r × p to one of r × r.
    """
    gram = factor.rows @ factor.rows.T
    lengths = np.sqrt(np.diagonal(gram))
    lower = np.linalg.cholesky(gram / lengths / lengths[:, None])
    _, singular, rotation = np.linalg.svd(lengths[:, None] * lower)
    floor = _SMALLEST_SINGULAR_RATIO * singular[0]
    mixing = rotation @ invert_upper(lower.T).T / lengths
    values = np.maximum(singular, floor) ** 2 / m
    return Eigenpairs(
        values, mixing @ factor.rows, well_conditioned=False, floored=bool(singular[-1] < floor)
    )


def stacked_eigenpairs(values: Array, rank: int) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return the leading eigenpairs of XᵀX for each matrix X of a stack (b × n × p).

    The results are the descending eigenvalues (b × rank), the eigenvectors (b × rank × p), and
    which of the b matrices are well enough conditioned for those to be trusted.
    """
    n, p = values.shape[1:]
    squares, vectors = np.linalg.eigh(values @ values.mT if n < p else values.mT @ values)
    squares, vectors = (
        squares[:, ::-1][:, :rank],
        np.ascontiguousarray(vectors.mT[:, ::-1][:, :rank]),
    )
    if n < p:
        vectors = (vectors / np.sqrt(squares)[..., None]) @ values
    return squares, vectors, are_resolved(squares)


def are_resolved(squares: Array) -> NDArray[np.bool_]:
    """Return which of b sets of eigenvalues (b × r, descending) a Gram matrix gives accurately.

    Those are the sets whose largest value is not too many times the smallest. The margin is twice
    that of `from_gram`, which would therefore surely accept them too.
    """
    return squares[:, -1] > 2 * squares[:, 0] / _GRAM_TRUSTED_SPAN


def leading_eigenpairs(
    apply: Callable[[Array], Array], size: int, count: int
) -> tuple[Array, Array]:
    """Return a matrix's `count` largest eigenvalues, descending, and their vectors (count × size).

    `apply` multiplies rows (k × size) by the matrix, which is positive definite. The method is
    block Lanczos with thick restarts, run to full accuracy. ARPACK takes one vector at a time, so
    that it can miss the copies of a repeated eigenvalue, and a block costs a form little more than
    a vector does. scipy's `lobpcg` stalls on tight clusters, can break down on a low rank plus a
    diagonal, and then returns wrong values with only a warning.
    """
    width, most = count + _SPARE_VECTORS, lanczos_basis_size(count)
    random = np.random.default_rng(0)
    basis, images, used = np.empty((most, size)), np.empty((most, size)), 0
    projected, fresh = np.zeros((most, most)), random.standard_normal((width, size))
    for _ in blocks(_MOST_STEPS, 1):  # with a checkpoint before each further step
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
        if not (unconverged := row_squares(residuals) > allowed**2)[:count].any():
            return values[:count], vectors[:count]
        fresh = residuals[unconverged]
        if used + width > most:
            kept = rotation[: 2 * width]
            basis[: len(kept)], images[: len(kept)] = kept @ basis[:used], kept @ images[:used]
            used = len(kept)
            projected[:used, :used] = images[:used] @ basis[:used].T
    raise np.linalg.LinAlgError("the leading eigenvalues lie too close together to be told apart")


def lanczos_basis_size(count: int) -> int:
    """Return how many vectors the Lanczos basis holds at most, in a search for `count` of them."""
    return 5 * (count + _SPARE_VECTORS) + 40


def largest_eigenvalue(apply: Callable[[Array], Array], size: int) -> float:
    """Estimate a positive definite matrix's largest eigenvalue from below, by a few Lanczos steps.

    `apply` multiplies rows (k × size) by the matrix. The start is fixed, and the steps grow with
    log(size) because its overlap with the leading eigenvector shrinks as 1/√size. ARPACK would take
    several times as many products.
    """
    steps = min(size, 4 + int(1.5 * np.log10(size)))
    basis, images = np.empty((steps, size)), np.empty((steps, size))
    vector = np.random.default_rng(0).standard_normal(size)
    for step in range(steps):
        checkpoint()
        basis[step] = vector / np.linalg.norm(vector)
        images[step] = apply(basis[step : step + 1])[0]
        known = basis[: step + 1]
        vector = images[step] / np.abs(images[step]).max()
        for _ in range(2):
            vector = vector - (known @ vector) @ known
        if not np.linalg.norm(vector) > 1e-10:
            break
    projected = known @ images[: len(known)].T
    return float(np.linalg.eigvalsh(projected)[-1]) if np.isfinite(projected).all() else np.inf
