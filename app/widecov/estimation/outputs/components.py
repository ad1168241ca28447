"""The leading eigenpairs of an estimate."""

import numpy as np

from widecov.core.forms import Factors, Form, LowRank
from widecov.core.linalg import Array
from widecov.core.linalg.lanczos import basis_rows, leading_eigenpairs

_SMALL = 1000  # variables, up to which the dense way is the quicker


def is_dense_way(p: int, count: int) -> bool:
    return p <= max(_SMALL, 2 * basis_rows(count))


def components(form: Form, count: int) -> Factors:
    """Each vector's largest entry is positive."""
    values, vectors = _eigenpairs(form, count)
    largest = vectors[np.arange(count), np.abs(vectors).argmax(axis=1)]
    return {"eigenvalues": values.copy(), "vectors": vectors * np.sign(largest)[:, None]}


def _eigenpairs(form: Form, count: int) -> tuple[Array, Array]:
    if isinstance(form, LowRank):
        order = np.argsort(-form.values, kind="stable")[:count]
        if np.array_equal(form.values[order], form.eigenvalues()[:count]):
            return form.values[order], form.vectors[order]
    if not is_dense_way(form.size, count):
        return leading_eigenpairs(form.multiply, form.size, count)
    # From large variances to small, since LAPACK then keeps the digits of the small eigenvalues.
    order = np.argsort(-np.diagonal(form.covariance), kind="stable")
    vectors = np.linalg.eigh(form.covariance[np.ix_(order, order)])[1].T[::-1][:count]
    return form.eigenvalues()[:count], vectors[:, np.argsort(order)]
