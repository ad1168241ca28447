"""From the parts of complex samples to a real sample that says that they are circular."""

import numpy as np

from widecov.core.linalg import Array
from widecov.core.number_fields import with_quarter_turns
from widecov.core.samples.sample import Sample
from widecov.core.treatments import robust
from widecov.core.treatments.regression import Design


def paired(sample: Sample) -> Sample:
    """Each row x is followed by i·x. `sample` is not standardised."""

    def by_row(values: Array | None) -> Array | None:
        return None if values is None else values.repeat(2)

    floors = sample.floors
    return sample.afresh(
        values=with_quarter_turns(sample.values),
        constant=sample.constant.reshape(-1, 2).all(axis=1).repeat(2),
        rounding=sample.rounding.reshape(-1, 2).max(axis=1).repeat(2),
        floors=None if floors is None else floors.reshape(-1, 2).mean(axis=1).repeat(2),
        weights=by_row(sample.weights),
        sizes=by_row(sample.sizes),
        rows=sample.rows and sample.rows.of_parts(),
        parts=2,
    )


def evened(sample: Sample, design: Design) -> Sample:
    """As `heavy_tails.evened`, by complex distances. Each regressor serves the turns too."""
    regressors = Design(False, np.kron(design.basis(), np.eye(2)))
    return robust.divided(sample, robust.sizes_of(paired(sample), regressors)[::2])
