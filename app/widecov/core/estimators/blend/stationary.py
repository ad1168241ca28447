"""Members in which one autoregression serves every position along the variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.estimators.blend.member import Model
from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import Explicit, Whitener
from widecov.core.linalg import parts
from widecov.core.samples.sample import Sample

# Shares of the power. A pure tone is predicted far better than is claimed for it, by which the
# weights know to leave such variables out of the overall scale.
_EXACT, _LEAST_CLAIMED = 1e-16, 1e-11


class _Burg:
    """Burg's recursion, pooled over the rows, and carried as far as it is asked."""

    def __init__(self, sample: Sample) -> None:
        rows = parts.joined(sample.values[::2]) if sample.parts == 2 else sample.values
        self._forward = self._backward = np.ascontiguousarray(rows.T)
        self._exact = _EXACT * np.vdot(rows, rows).real
        self._filters: list[NDArray[Any]] = [np.ones(1)]  # by order; a 1, and then by lag
        self._powers = [float(sample.variances.mean())]

    def whitening_filters(self, order: int) -> list[NDArray[Any]]:
        """Those of every order up to that."""
        while len(self._filters) <= order:
            forward, backward = self._forward[1:], self._backward[:-1]
            energy = float(np.vdot(forward, forward).real + np.vdot(backward, backward).real)
            energy = energy if energy > self._exact else np.inf  # only rounding is left
            reflection = -2 * np.vdot(backward, forward) / energy
            self._forward = forward + reflection * backward
            self._backward = backward + reflection.conjugate() * forward
            last = np.append(self._filters[-1], 0)
            self._filters.append(last + reflection * last[::-1].conj())
            self._powers.append(self._powers[-1] * (1 - abs(reflection) ** 2))
        deviations = np.sqrt(np.maximum(self._powers, _LEAST_CLAIMED * self._powers[0]))
        return [self._filters[k] / deviations[k] for k in range(order + 1)]


@dataclass(frozen=True)
class Stationary(Model):
    order: int

    @property
    def label(self) -> str:
        return f"stationary({self.order})"

    def fit(self, view: View) -> Whitener:
        sample = view.sample
        # It would half explain exact copies of variables, which blurs the blend's overall scale.
        if sample.parts == 1 and sample.rank < min(sample.m, sample.p):
            raise np.linalg.LinAlgError("some variables follow exactly from others")
        if _Burg not in view.memo:
            view.memo[_Burg] = _Burg(sample)
        p = sample.p // sample.parts
        *shorter, whole = view.memo[_Burg].whitening_filters(min(self.order, p - 1))
        lower, later = np.zeros((p, p), whole.dtype), np.arange(len(shorter), p)[:, None]
        for row, own in enumerate(shorter):  # the first variables have fewer before them
            lower[row, : row + 1] = own[::-1]
        lower[later, later - np.arange(len(whole))] = whole
        return Explicit((parts.real_matrix(lower) if sample.parts == 2 else lower).T)
