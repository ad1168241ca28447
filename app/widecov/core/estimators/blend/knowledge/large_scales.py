"""Correcting the few large directions of a blend of a smooth field, where the rows object.

The likelihood counts each of p directions once, so a target earns its weight by the many small
ones. A Matérn fit to a very smooth map can then claim several times the true variance at the large
scales, and the wrong leading component. The lift cannot mend that, since it only adds variance.
"""

import numpy as np

from widecov.core.estimators.blend.views import standardized_and_clipped
from widecov.core.forms import Whitened
from widecov.core.samples.sample import Sample

_DIRECTIONS, _POWER_STEPS = 12, 3
_FORGIVEN = 0.7  # of the misfit that chance gives; less than all, since a target is never exact
_MOST_SHARE = 0.9  # of the samples, whose covariance there may be singular


def with_large_scales_corrected(form: Whitened, sample: Sample) -> Whitened:
    """Shrink the samples' covariance within the estimate's leading directions toward the estimate.

    The samples' share is that of the misfit which chance does not explain, and is often none.
    What those directions leave of each variable keeps its covariance.
    """
    field, (standard, scales) = sample.field, standardized_and_clipped(sample)
    count = min(_DIRECTIONS, sample.p // field.parts, int(sample.degrees / field.parts) // 2)
    if not count:
        return form
    start = np.random.default_rng(0).standard_normal((count, sample.p // field.parts))
    directions = field.split_matrix(start.astype(field.dtype))
    for _ in range(_POWER_STEPS):  # toward the leading components of the correlations
        directions = np.linalg.qr((form.multiply(directions / scales) / scales).T)[0].T

    # The same directions among whitened rows, in which the estimate is the identity.
    basis = np.linalg.qr(form.whiten(form.multiply(directions / scales)).T)[0]
    scores = form.whiten(standard.values * scales) @ basis / np.sqrt(sample.m)
    values, vectors = np.linalg.eigh(scores.T @ scores)
    # Twice Stein's loss of the samples there, and what it would be if the estimate were right.
    misfit = 2 * np.sum(values - np.log(np.maximum(values, 1e-9)) - 1)
    by_chance = len(values) * (len(values) + 1) / (sample.degrees - len(values) / 3)
    share = min(1 - _FORGIVEN * by_chance / max(misfit, 1e-300), _MOST_SHARE)
    if share <= 0:
        return form
    axes, stretch = basis @ vectors, (1 + share * (values - 1)) ** -0.5 - 1
    return Whitened.of_root(form.upper + form.upper @ axes * stretch @ axes.T)
