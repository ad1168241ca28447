"""Complex samples as real ones: following each row x by i·x makes their covariance circular.

Each function also takes real samples, so that its caller need not ask which kind it has.
"""

import numpy as np

from widecov.core.linalg import Array
from widecov.core.number_fields import COMPLEX, NumberField, with_quarter_turns
from widecov.core.samples.sample import Sample
from widecov.core.treatments import robust
from widecov.core.treatments.regression import Design


def pair_with_quarter_turns(sample: Sample, field: NumberField) -> Sample:
    """Return a sample of split complex rows (n × 2p) with i·x after each row x (2n × 2p).

    `sample` must not be standardised. A real one is returned as it is.
    """
    if field is not COMPLEX:
        return sample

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


def rescale_to_common_size(sample: Sample, design: Design, field: NumberField) -> Sample:
    """Return the sample with each row divided by its estimated size, as `robust` asks.

    That evens out heavy tails. Complex sizes come from complex distances, with each regressor
    applied to both a row x and i·x.
    """
    if field is not COMPLEX:
        return robust.rescale_to_common_size(sample, design)
    regressors = Design(False, np.kron(design.basis(), np.eye(2)))
    return robust.divide_by_sizes(
        sample, robust.estimate_sizes(pair_with_quarter_turns(sample, field), regressors)[::2]
    )


def needs_contrasts(field: NumberField) -> bool:
    """Tell whether the mean must be removed before folds are made, by going to n − 1 rows.

    It must for complex data, since a fold cannot centre a row x and its copy i·x again.
    """
    return field is COMPLEX
