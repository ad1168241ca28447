"""A sum of whiteners can be unstable though each of them is not.

W then still predicts each variable well, so the folds approve. But W⁻¹ magnifies an error at every
step along the variables, and on very smooth fields the variances grow without bound.
"""

import numpy as np

from widecov.core.estimators.blend.weights import Evidence
from widecov.core.forms import Summed, Whitened
from widecov.core.linalg import Array
from widecov.core.samples.sample import Sample

_MOST_GROWTH = 20.0
UNSTABLE = "Beside the other members, it made some variances far too large."


def is_stable(form: Whitened | Summed, sample: Sample) -> bool:
    """Shrinkage and floors may widen a variable too, but they widen its residual with it."""
    upper = form.upper if isinstance(form, Whitened) else form.local_part
    usual = np.maximum(sample.variances, upper.diagonal() ** -2.0)
    return bool(np.all(form.rough_diagonal() < _MOST_GROWTH * usual))


def to_leave_out(evidence: Evidence, weights: Array) -> int:
    """The heaviest member, apart from the one that is best on its own."""
    active = np.flatnonzero(weights)
    scores = [evidence.of(active[[place]]).score(np.ones(1)) for place in range(len(active))]
    others = np.delete(active, np.argmax(scores)) if len(active) > 1 else active
    return int(others[weights[others].argmax()])
