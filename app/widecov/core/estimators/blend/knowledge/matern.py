"""The Matérn correlation under which standardised samples at known places are likeliest.

At a distance r, in lengths, it is a mixture of a nugget and the smoothnesses ½, 3/2 and 5/2:

    w₀ [same variable] + e⁻ʳ (w₁ + w₂ (1 + r) + w₃ (1 + r + r² / 3))

So one smooth search finds the smoothness, the nugget and a length for each axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from widecov.core.estimators.blend.knowledge.nearest import compact_order, squared_distances
from widecov.core.linalg import Array, Indices, add_to_diagonal, evenly_spaced

_PATCH, _MOST_PATCHES = 24, 24  # the likelihood is that of so many patches of so many variables
_FIRST_WEIGHTS = np.log([0.03, 0.1, 0.3, 0.6])
_LOG_WEIGHTS, _LOG_STRETCH = (-13.0, 3.0), (-3.0, 5.0)  # the bounds of the search
_MOST_ROUNDS, _SETTLED = 3, 1.5  # patches are chosen anew if two lengths' log ratio moves more
_TOLERANCE, _MOST_STEPS = 1e-4, 30


@dataclass(frozen=True, eq=False)
class Matern:
    """A Matérn correlation among variables whose `points` are measured in its lengths."""

    points: Array  # p × d
    weights: Array  # of the nugget and the three smoothnesses, with a sum of 1

    def between(self, rows: Indices, columns: Indices) -> Array:
        """Return the correlations of the variables at these indices, which broadcast."""
        distances = np.sqrt(sum((axis[rows] - axis[columns]) ** 2 for axis in self.points.T))
        _, rough, middle, smooth = self.weights
        polynomial = (smooth / 3 * distances + (middle + smooth)) * distances
        values = (polynomial + (rough + middle + smooth)) * np.exp(-distances)
        return np.where(rows == columns, 1, values)


def fit_matern(axes: Sequence[Array], rows: Array) -> Matern:
    """Fit the correlation to standardised `rows` (n × p), with a length for each of the `axes`.

    An axis is p × d, and has several columns if they share a length, as those of a sphere do.
    """
    axes, varies = [axis / np.sqrt(axis.var(axis=0).sum()) for axis in axes], rows.any(axis=0)
    for _ in range(_MOST_ROUNDS):
        patches = np.flatnonzero(varies)[_patches(np.hstack(axes)[varies])]
        lengths, weights = _likeliest(axes, rows, patches)
        axes = [axis / length for axis, length in zip(axes, lengths, strict=True)]
        if np.ptp(np.log(lengths)) < _SETTLED:
            break
    return Matern(np.hstack(axes), weights / weights.sum())


def _patches(points: Array) -> Indices:
    """Return some disjoint sets of points that lie close together, as the rows of a matrix."""
    count = max(len(points) // _PATCH, 1)
    size = len(points) // count
    patches = compact_order(points)[: count * size].reshape(count, size)
    return patches[evenly_spaced(count, _MOST_PATCHES)]


def _likeliest(axes: Sequence[Array], rows: Array, patches: Indices) -> tuple[Array, Array]:
    """Return the lengths and the weights under which the `patches` of `rows` are likeliest."""
    columns = rows.T[patches]
    scatter = columns @ columns.mT / len(rows)
    np.einsum("bii->bi", scatter)[...] = 1  # what was clipped counts as noise
    squares = np.array([squared_distances(axis[patches]) for axis in axes])
    unit = np.sqrt(squares.sum(axis=0).mean()) / 2 or 1.0
    squares /= unit**2

    def loss_and_slope(logs: Array) -> tuple[float, Array]:
        """Return the negative log-likelihood per variable, and its gradient in these logs."""
        (nugget, rough, middle, smooth), stretch = np.exp(logs[:4]), np.exp(-2 * logs[4:])
        r = np.sqrt(np.einsum("a,abij->bij", stretch, squares))
        first = np.exp(-r)
        second = first * (1 + r)
        third = second + first * r * r / 3
        model = add_to_diagonal(rough * first + middle * second + smooth * third, nugget)
        inverse = np.linalg.inv(model)
        product = inverse @ scatter
        loss = np.linalg.slogdet(model)[1].sum() + np.einsum("bii->", product)
        misfit = inverse - product @ inverse
        by_weight = [
            np.einsum("bii->", misfit),
            *(np.vdot(misfit, m) for m in (first, second, third)),
        ]
        misfit *= first * (rough / np.maximum(r, 1e-9) + middle) + second * (smooth / 3)
        by_length = stretch * np.einsum("bij,abij->a", misfit, squares)
        slope = np.append(by_weight * np.exp(logs[:4]), by_length)
        return loss / patches.size, slope / patches.size

    found = minimize(
        loss_and_slope,
        np.append(_FIRST_WEIGHTS, np.zeros(len(axes))),
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_WEIGHTS] * 4 + [_LOG_STRETCH] * len(axes),
        options={"ftol": _TOLERANCE, "maxfun": _MOST_STEPS},
    )
    # Rounded, so that no last digit of the data decides between neighbours at equal distances.
    values = np.exp(found.x.round(1))
    return unit * values[4:], values[:4]
