"""Making sure that a covariance of real and imaginary parts stands for a complex covariance."""

import numpy as np

from widecov.core.forms.base import Form
from widecov.core.forms.whitened import Whitened
from widecov.core.linalg import add_rounding_margin
from widecov.core.number_fields import COMPLEX, with_quarter_turns

# How far the squared lengths of x and of i·x may differ, relative to their size.
_TOLERANCE, _TOLERANCE_BEYOND_REPAIR = 1e-7, 1e-3
_WIDEST_REPAIRED = 256  # unless the form is dense, since no memory is set aside for p × p numbers


def ensure_circular(form: Form) -> Form:
    """Return a form over real and imaginary parts that is a valid complex covariance.

    Such a form gives x and i·x the same length. If rounding has spoilt that, `form` is averaged
    with its image under i, or LinAlgError is raised if it is too large for that.
    """
    probes = with_quarter_turns(np.random.default_rng(0).standard_normal((2, form.size)))
    deviations = np.sqrt(form.diagonal())
    large, small = probes / deviations, probes * deviations
    squares = np.append(np.vecdot(form.multiply(large), large), form.mahalanobis(small))
    can_repair = form.is_dense or form.size <= _WIDEST_REPAIRED
    tolerance = _TOLERANCE if can_repair else _TOLERANCE_BEYOND_REPAIR
    if np.allclose(squares[::2], squares[1::2], tolerance, 0):
        return form
    if not can_repair:
        raise np.linalg.LinAlgError("rounding set the real and the imaginary parts apart")
    mean = COMPLEX.split_matrix(COMPLEX.join_matrix(form.dense()))
    return Whitened.of(add_rounding_margin(mean))
