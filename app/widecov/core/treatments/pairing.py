"""Complex samples as real ones: following each row x by i·x makes their covariance circular."""

import numpy as np

from widecov.core.linalg import Array
from widecov.core.number_fields import with_quarter_turns
from widecov.core.samples.sample import Sample
from widecov.core.treatments import robust
from widecov.core.treatments.regression import Design


def pair_with_quarter_turns(sample: Sample) -> Sample:
    """Return a sample of split complex rows (n × 2p) with i·x after each row x (2n × 2p).

    `sample` must not be standardised.
    """

    def twice(values: Array | None) -> Array | None:
        return None if values is None else values.repeat(2)

    floors = sample.floors
    return sample.with_fields(
        values=with_quarter_turns(sample.values),
        constant=sample.constant.reshape(-1, 2).all(axis=1).repeat(2),
        rounding=sample.rounding.reshape(-1, 2).max(axis=1).repeat(2),
        floors=None if floors is None else floors.reshape(-1, 2).mean(axis=1).repeat(2),
        weights=twice(sample.weights),
        sizes=twice(sample.sizes),
        rows=sample.rows and sample.rows.of_parts(),
        parts=2,
    )


def rescale_complex_to_common_size(sample: Sample, design: Design) -> Sample:
    """Return split complex rows rescaled to a common size, as `robust` does for real ones.

    The sizes come from complex distances, with each regressor of `design` applied to x and i·x.
    """
    regressors = Design(False, np.kron(design.basis(), np.eye(2)))
    return robust.divide_by_sizes(
        sample, robust.estimate_sizes(pair_with_quarter_turns(sample), regressors)[::2]
    )
