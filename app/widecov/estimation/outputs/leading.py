"""Computing the leading eigenpairs (`components`) and strongest partial correlations (`links`).

A wide fit needs no p × p matrix for either.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Factors, Form, LowRank
from widecov.core.forms.base import ROWS_AT_ONCE, identity_rows
from widecov.core.linalg import Array, Indices, blocks
from widecov.core.linalg.eigen import lanczos_basis_size, leading_eigenpairs
from widecov.core.number_fields import NumberField
from widecov.runtime.threads import map_on_threads

_SMALL = 1000  # variables, up to which the dense way is the quicker


def takes_dense_eigenpairs(p: int, count: int) -> bool:
    """Tell whether `count` eigenpairs come sooner from a dense matrix than by Lanczos."""
    return p <= max(_SMALL, 2 * lanczos_basis_size(count))


def components(form: Form, count: int) -> Factors:
    """Return the `count` leading eigenvalues, and their vectors (count × p).

    Each vector's largest entry is positive.
    """
    values, vectors = _eigenpairs(form, count)
    largest = vectors[np.arange(count), np.abs(vectors).argmax(axis=1)]
    return {"eigenvalues": values.copy(), "vectors": vectors * np.sign(largest)[:, None]}


def _eigenpairs(form: Form, count: int) -> tuple[Array, Array]:
    """Return a covariance's `count` largest eigenvalues, and their vectors (count × p)."""
    if isinstance(form, LowRank):
        order = np.argsort(-form.values, kind="stable")[:count]
        if np.array_equal(form.values[order], form.eigenvalues()[:count]):
            return form.values[order], form.vectors[order]
    if not takes_dense_eigenpairs(form.size, count):
        return leading_eigenpairs(form.multiply, form.size, count)
    # From large variances to small, since LAPACK then keeps the digits of the small eigenvalues.
    order = np.argsort(-np.diagonal(form.covariance), kind="stable")
    vectors = np.linalg.eigh(form.covariance[np.ix_(order, order)])[1].T[::-1][:count]
    return form.eigenvalues()[:count], vectors[:, np.argsort(order)]


def strongest_links(
    form: Form, count: int, among: Indices | None, field: NumberField
) -> tuple[Indices, Indices, NDArray[Any]]:
    """Find the `count` pairs with the largest partial correlation, −Θᵢⱼ / √(Θᵢᵢ Θⱼⱼ).

    Returns each pair's first variable, its second, and the value, strongest first. The precision Θ
    is read from its last rows up, so that its diagonal is known when it is needed. `among` lists
    the columns of the form to look at, of which a complex variable has two.
    """
    chosen, parts = np.arange(form.size) if among is None else np.sort(among), field.parts

    def rows_of(some: slice) -> tuple[slice, Array]:
        if among is None:
            return some, form.precision_rows(some)
        if form.is_dense:
            return some, form.precision[np.ix_(chosen[some], chosen[some.start :])]
        return some, form.solve(identity_rows(chosen[some], form.size))[:, chosen[some.start :]]

    scales, bar = np.empty(len(chosen) // parts), -1.0
    pairs, values = np.empty((2, 0), np.intp), np.empty(0)
    if form.is_dense:
        form.precision  # noqa: B018  (made once, before the threads all want it)
    for own, block in map_on_threads(rows_of, list(blocks(len(chosen), ROWS_AT_ONCE))[::-1]):
        some = slice(own.start // parts, own.stop // parts)
        entries = field.join_matrix(block)
        scales[some] = np.diagonal(entries).real ** -0.5
        entries *= scales[some.start : some.start + entries.shape[1]]
        entries *= -scales[some, None]
        sizes = np.abs(entries)
        sizes[:, : len(sizes)][np.tri(len(sizes), dtype=bool)] = -1
        # Written so that a NaN is kept, and the result is refused for it.
        rows, columns = np.nonzero(~(sizes <= bar))
        pairs = np.hstack([np.add([rows, columns], some.start), pairs])
        values = np.concatenate([entries[rows, columns], values])
        if np.isnan(values).any():
            raise FloatingPointError("the precision overflows")
        if len(values) > count:
            kept = np.sort(np.argpartition(-np.abs(values), count - 1)[:count])
            pairs, values = pairs[:, kept], values[kept]
            bar = float(np.abs(values).min())
    order = np.argsort(-np.abs(values), kind="stable")
    first, second = chosen[parts * pairs[:, order]] // parts
    return first, second, values[order] / np.maximum(np.abs(values[order]), 1) + 0.0
