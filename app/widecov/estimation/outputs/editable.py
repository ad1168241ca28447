"""The matrices of the scikit-learn estimator, which its users may edit.

A pickled `WideCovariance` names this module and its class's attributes, so they keep their names.
"""

from collections.abc import Callable

import numpy as np

from widecov.core.forms import Form, Triangular
from widecov.core.linalg import EPS, Array
from widecov.core.losses import checked_covariance_form
from widecov.errors import UnusableError


class Matrices:
    """A covariance and a precision that their holder may change, in place or by assignment."""

    def __init__(self) -> None:
        self._lent: dict[str, tuple[Array, Array]] = {}  # (the array, its last seen copy)
        self._changed: str | None = None  # the name of the matrix that now defines the estimate

    def assign(self, name: str, matrix: Array) -> None:
        """Make `matrix` the covariance or the precision, and forget the other."""
        self._lent, self._changed = {name: (matrix, matrix.copy())}, name

    def get(self, name: str, size: int, estimated: Callable[[], Array]) -> Array:
        """Return the covariance or the precision, following any change to the other.

        `estimated` computes it as it was fitted, if neither has been changed.
        """
        self._notice_changes(besides=name)
        if name not in self._lent:
            form = self.changed_form(size)
            seen: Array = estimated() if form is None else getattr(form, name)
            self._lent[name] = (seen.copy(), seen)
        return self._lent[name][0]

    def changed_form(self, size: int) -> Form | None:
        """Return the changed estimate as a form, or None while it stands as it was fitted."""
        self._notice_changes()
        if (name := self._changed) is None:
            return None
        if (matrix := self._lent[name][0]).shape != (size, size):
            raise UnusableError(
                "invalid_shape", f"`{name}_` must be {size} × {size}; its shape is {matrix.shape}."
            )
        form = checked_covariance_form(matrix, f"{name}_", EPS)
        return form if name == "covariance" else Triangular.from_dense(form.precision)

    def _notice_changes(self, besides: str | None = None) -> None:
        """Find a matrix, other than `besides`, that was edited in place, and adopt it."""
        for name, (matrix, seen) in self._lent.items():
            if name != besides and not np.array_equal(matrix, seen):
                return self.assign(name, matrix)
        return None
