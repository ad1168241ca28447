"""Rows that follow each other, as in a time series: measuring that, and filtering it out.

See "Series" in docs/methods.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import evenly_spaced
from widecov.core.samples.sample import Sample, plain_sample
from widecov.core.treatments.robust import rescale_to_common_size

_STRONG = 1 / 3  # an autocorrelation at which the rows count as four fifths as many
_BEYOND_CHANCE = 2.6  # standard errors, which independent rows pass in under one fit of a hundred
_FEWEST_ROWS = 8  # since the test's statistic is below √n
_CHECKED_VARIABLES = 64
_MOST_CORRELATION = 0.995
_MOST_ORDER, _ROWS_AN_ORDER = 8, 10  # of the filter


@dataclass(frozen=True)
class SerialCorrelation:
    """How closely the rows of a sample follow the row before."""

    mean: float  # over the variables, of the autocorrelation at lag 1; its real part if complex
    size: float  # its root mean square, less what chance adds
    samples: float  # how many the rows would count as if they were independent

    @property
    def effective_samples(self) -> float:
        """How many independent samples give as precise a covariance, by Bartlett's formula."""
        return max(self.samples * (1 - self.size**2) / (1 + self.size**2), 1)

    def widening_of_sum(self, periods: float) -> float:
        """Return the variance of a sum of that many rows, over what independent ones would have."""
        rho, count = self.mean, max(round(periods), 1)
        return (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**count) / (count * (1 - rho) ** 2)


def serial_correlation(sample: Sample) -> SerialCorrelation | None:
    """Return the autocorrelation of a sample's rows if it is strong and no chance, or else None."""
    if sample.summarised_count:
        return None
    rows = sample.field.join(sample.values[:: sample.parts])
    samples = sample.effective_samples / sample.parts
    return serial_correlations(rows[None], samples, centered=sample.centered)[0]


def serial_correlations(
    stack: NDArray[Any], samples: float, *, centered: bool
) -> list[SerialCorrelation | None]:
    """Return the strong autocorrelation, or None, of each table of deviations (b × n × p).

    `samples` is n, or fewer if the rows have been weighted. The test treats each row's product with
    the one before as one observation, and so holds however the variables or sizes are related.
    """
    found: list[SerialCorrelation | None] = [None] * len(stack)
    if samples < _FEWEST_ROWS:
        return found
    some = stack[..., evenly_spaced(stack.shape[-1], _CHECKED_VARIABLES)]
    squares = (some * some.conj()).real
    products = some[:, 1:] * some[:, :-1].conj()
    if centered:  # which gives each row a share of the others' opposite
        products += squares[:, 1:] / (samples - 1)
    totals = squares.sum(axis=1)
    units = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
    by_row = np.matvec(products, units)
    beyond_chance = abs(by_row.sum(axis=1)) > _BEYOND_CHANCE * np.linalg.norm(by_row, axis=1)
    for k in beyond_chance.nonzero()[0].tolist():
        each = (products[k].sum(axis=0) * units[k])[units[k] > 0]
        each *= 1 + (2 + centered) / samples  # a short series understates its correlation
        size = np.sqrt(max(abs(each.mean()) ** 2, np.mean(abs(each) ** 2) - 1 / samples))
        if size >= _STRONG:
            mean = np.clip(each.mean().real, -_MOST_CORRELATION, _MOST_CORRELATION)
            found[k] = SerialCorrelation(float(mean), min(float(size), _MOST_CORRELATION), samples)
    return found


def prewhitened(sample: Sample) -> tuple[Sample, int]:
    """Return a real sample less what each variable's own past predicts, and the filter's order.

    Each variable keeps its variance. The filter is Burg's lattice, with each variable's
    coefficients shrunk toward those of all. Where the variables share one autocorrelation they thus
    share the filter, which then leaves their correlations as they are.
    """
    forward = backward = sample.unweighted().standardized().values
    weights, order = np.ones(sample.n) if sample.weights is None else sample.weights, 0
    samples, varies = sample.effective_samples, sample.variances > 0
    while order < np.clip(samples // _ROWS_AN_ORDER, 1, _MOST_ORDER):
        later, earlier, shares = forward[1:], backward[:-1], weights[order + 1 :]
        energies = np.maximum(shares @ (later**2 + earlier**2), 1e-300)
        own = 2 * shares @ (later * earlier) / energies
        own += (sample.centered + 2 * own) / samples  # a short series understates it
        mean, spread = own[varies].mean(), own[varies].var()
        chance = max(1 - mean**2 - spread, 0) / samples
        if order and mean**2 + spread < 2 * chance:
            break
        reflection = mean + (own - mean) * max(1 - chance / max(spread, 1e-300), 0)
        reflection = np.clip(reflection, -_MOST_CORRELATION, _MOST_CORRELATION)
        forward, backward = later - reflection * earlier, earlier - reflection * later
        order += 1
    kept = None if sample.weights is None else sample.weights[order:]
    new = plain_sample(forward, center=sample.centered, weights=kept)
    new = new if sample.sizes is None else rescale_to_common_size(new)
    scale = np.sqrt(sample.variances / new.positive_variances)
    return new.with_values(new.values * scale), order
