"""The outputs of a complex fit, read from those of the real one over its variables' parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from widecov.core.forms import Factors
from widecov.core.linalg import Indices, row_squares
from widecov.core.linalg.parts import complex_matrix, joined, places_of_parts, split, turned
from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs.alignment import Rows
from widecov.estimation.outputs.components import components
from widecov.estimation.outputs.compute import Query
from widecov.estimation.outputs.wanted import Wanted

_Arrays = dict[str, Any]


class ComplexQuery:
    def __init__(self, fitted: Fitted, wanted: Wanted, rows: Rows, chosen: Indices | None) -> None:
        self._real = Query(
            fitted, wanted, rows, None if chosen is None else places_of_parts(chosen)
        )

    def answer(self, name: str) -> Any:
        if name == "components":
            return _components(self._real)
        return CONVERSIONS[name](self._real.answer(name))


def _factors(real: Factors) -> _Arrays:
    if "loadings" not in real:
        (key,) = real.keys() - {"residual_variances"}
        band = np.vstack([real[key], np.zeros((len(real[key]) % 2, real[key].shape[1]))])
        variances = 2 * real["residual_variances"][::2]
        return {key: band[::2, ::2] + 1j * band[1::2, ::2], "residual_variances": variances}
    rows, weights = real["loadings"].T, real["weights"]
    # A loading's twin is i times it, and adds the same. Where eigenvalues tie, twins may be mixed.
    first, second = rows[:-1:2], rows[1::2]
    misses = np.minimum(row_squares(turned(first) - second), row_squares(turned(first) + second))
    if not len(rows) % 2 and np.all(misses <= 1e-20 * row_squares(first)):
        rows, weights = first, weights[::2] + weights[1::2]
    return {"diagonal": 2 * real["diagonal"][::2], "loadings": joined(rows).T, "weights": weights}


def _components(real: Query) -> _Arrays:
    """Each vector's largest entry is real and positive."""
    count = real.wanted.count("components", real.form.size // 2)
    found = components(real.form, 2 * count)
    # Each complex vector is among them twice, and where eigenvalues tie, mixed with others.
    _, spread, basis = np.linalg.svd(joined(found["vectors"]), full_matrices=False)
    basis = basis[spread > 1e-3]
    images = joined(real.form.multiply(split(basis)))
    vectors = np.linalg.eigh(basis.conj() @ images.T)[1].T[::-1][:count] @ basis
    largest = vectors[np.arange(count), np.abs(vectors).argmax(axis=1)]
    vectors *= (largest.conj() / np.abs(largest))[:, None]
    return {
        "eigenvalues": 2 * found["eigenvalues"][::2],
        "vectors": joined(real.cut(split(vectors))),
    }


# The real covariance is half of the complex one. `components` is the one output that is not here.
CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "covariance": lambda real: 2 * complex_matrix(real),
    "precision": lambda real: complex_matrix(real) / 2,
    "correlation": complex_matrix,
    "partial_correlation": complex_matrix,
    "variances": lambda real: real[::2] + real[1::2],
    "eigenvalues": lambda real: real[::2] + real[1::2],
    "factors": _factors,
    "mahalanobis": lambda real: real / 2,
    "log_likelihood": lambda real: real,
    "solution": lambda real: joined(real / 2),
    "p_value": lambda real: real,
    "whitened": lambda real: joined(real / np.sqrt(2)),
    "filled": joined,
    "product": lambda real: joined(2 * real),
    "links": lambda table: table,
}
