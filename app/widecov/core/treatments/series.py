"""Rows that follow each other, as in a time series: measuring that, and filtering it out.

See "Series" in docs/methods.md.

The check takes each variable's correlation ρ with its own last value, on the last 1,000 treated
rows and at most 256 evenly spaced variables, or 64 in a table that long. Two things must hold:

- It is no chance. With cₜ the product of standardised rows t and t − 1, |Σ cₜ| exceeds 2.6 √(Σ
  |cₜ|²). Or else two variables each pass the same test alone, at 3.8 and with |ρ| above 0.5.
  Independent rows do either in under one fit of a hundred, however heavy their tails or strong
  their common factors.
- It is strong. The root mean square r of the ρ, less what chance adds, is 1/3 or more, which daily
  returns do not reach. It is taken over all the variables, or else over those that passed alone.

The n rows then count as n (1 − r²) / (1 + r²), which is Bartlett's formula for an AR(1) series.

The order of the filter, `prewhitened`, is at most 8 and a tenth of the rows. It stops where a
further lag explains no more than chance would. Each variable's coefficients are shrunk toward those
of all as far as their differences are chance, and by two standard errors at most.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, evenly_spaced
from widecov.core.samples.sample import Sample, plain_sample
from widecov.core.treatments.robust import rescale_to_common_size

# Autocorrelations that count as strong: of all the variables, which leaves four fifths of the rows,
# and of a few among them.
_STRONG, _STRONG_ALONE = 1 / 3, 0.5
# The two tests' standard errors, which independent rows pass in under one fit of a hundred.
_BEYOND_CHANCE, _BEYOND_CHANCE_ALONE = 2.6, 3.8
_FEWEST_ROWS = 8  # since the tests' statistics are below √n
_CHECKED_ROWS, _CHECKED_CELLS, _FEWEST_CHECKED, _MOST_CHECKED = 1000, 2**16, 64, 256
_MOST_CORRELATION, _ROUNDING = 0.995, 1e-24
_MOST_ORDER, _ROWS_AN_ORDER = 8, 10  # of the filter
_MOST_SHRINKAGE = 2.0  # of one variable's coefficient, in its standard errors


@dataclass(frozen=True)
class SerialCorrelation:
    """How closely some or all of a sample's variables follow their values in the row before."""

    each: NDArray[Any]  # their autocorrelations at lag 1, which are complex for complex data
    size: float  # the root mean square of those, less what chance adds
    share: float  # of the variables that were checked; 1 if it is of them all
    samples: float  # n, or with weights the effective number, before allowing for this

    @property
    def effective_samples(self) -> float:
        """How many independent samples give as precise a covariance, by Bartlett's formula."""
        return max(self.samples * (1 - self.size**2) / (1 + self.size**2), 1)

    def widening_of_sum(self, periods: float) -> float:
        """Return the variance of a sum of that many rows, over what independent ones would have.

        It is the mean over the variables, each taken as an AR(1) series.
        """
        rho, count = self.each, max(round(periods), 1)
        each = (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**count) / (count * (1 - rho) ** 2)
        return float(each.real.mean())


def serial_correlation(sample: Sample) -> SerialCorrelation | None:
    """Return the autocorrelation of a sample's rows if it is strong and no chance, or else None."""
    if sample.summarised_count:
        return None
    rows = sample.field.join(sample.values[:: sample.parts])[None]
    along = None if sample.multipliers is None else sample.multipliers[:: sample.parts]
    samples = sample.effective_samples / sample.parts
    return serial_correlations(rows, samples, along, centered=sample.centered)[0]


def serial_correlations(
    stack: NDArray[Any], samples: float, multipliers: Array | None = None, *, centered: bool
) -> list[SerialCorrelation | None]:
    """Return the strong autocorrelation, or None, of each table of a stack (b × n × p).

    It looks at the latest rows of some evenly spaced columns: at them all together, and then for
    two or more that stand out alone.

    Args:
        samples: n, or fewer if the rows have been weighted.
        multipliers: What each row has been multiplied by (n), if anything.
    """
    found: list[SerialCorrelation | None] = [None] * len(stack)
    if samples < _FEWEST_ROWS:
        return found
    n = min(stack.shape[1], _CHECKED_ROWS)
    width = min(max(_CHECKED_CELLS // n, _FEWEST_CHECKED), _MOST_CHECKED)
    some, count = stack[:, -n:, evenly_spaced(stack.shape[2], width)], min(samples, n)
    least = _ROUNDING * abs(some[:, -1]) ** 2  # what centring may leave of a constant
    if not centered or n < stack.shape[1]:  # or rows about another mean would seem a series
        along = np.ones(n) if multipliers is None else multipliers[-n:]
        some = some - along[:, None] * (along / (along @ along) @ some)[:, None]

    conjugate = some.conj()
    totals = np.einsum("bij,bij->bj", some, conjugate).real
    units = 1 / np.where(varies := totals > least, totals, np.inf)
    each = np.einsum("bij,bij->bj", some[:, 1:], conjugate[:, :-1]) * units
    each += (1 + 3 * each) * (varies / count)  # Kendall's correction for a short series
    sizes = abs(each)
    may_stand_out = (sizes > max(_STRONG_ALONE, _BEYOND_CHANCE_ALONE / count**0.5)).sum(axis=1) >= 2
    may_be_strong = np.vecdot(sizes, sizes) >= _STRONG**2 * np.maximum(varies.sum(axis=1), 1)
    for k in (may_stand_out | may_be_strong).nonzero()[0].tolist():
        own = varies[k]
        found[k] = _if_beyond_chance(
            some[k][:, own] * np.sqrt(units[k, own]), each[k, own], samples
        )
    return found


def _if_beyond_chance(
    columns: NDArray[Any], each: NDArray[Any], samples: float
) -> SerialCorrelation | None:
    """Test the autocorrelations `each` (p) of centred `columns` (n × p) of unit length.

    A row's product with the one before counts as one observation, so the tests hold however the
    variables or the rows' sizes are related.
    """
    count = min(samples, len(columns))
    # Centring has given each row a share of the others' opposite.
    products = columns[1:] * columns[:-1].conj() + abs(columns[1:]) ** 2 / (count - 1)

    def in_standard_errors(cells: NDArray[Any]) -> Any:
        return abs(cells.sum(axis=0)) / (np.linalg.norm(cells, axis=0) + 1e-300)

    alone = (abs(each) > _STRONG_ALONE) & (in_standard_errors(products) > _BEYOND_CHANCE_ALONE)
    some_stand_out = np.count_nonzero(alone) >= 2
    if not (some_stand_out or in_standard_errors(products.sum(axis=1)) > _BEYOND_CHANCE):
        return None
    each = each / np.maximum(abs(each) / _MOST_CORRELATION, 1)
    for own in (each, each[alone]) if some_stand_out else (each,):
        size = np.sqrt(max(abs(own.mean()) ** 2, np.mean(abs(own) ** 2) - 1 / count))
        if size >= _STRONG:
            return SerialCorrelation(own, float(size), len(own) / len(each), samples)
    return None


def prewhitened(sample: Sample) -> tuple[Sample, int]:
    """Return a real sample less what each variable's own past predicts, and the filter's order.

    Each variable keeps its variance. The filter is Burg's lattice, with each variable's
    coefficients shrunk toward those of all. Where the variables share one autocorrelation they thus
    share the filter, which then leaves their correlations as they are.
    """
    forward = backward = sample.unweighted().standardized().values
    weights, order = np.ones(sample.n) if sample.weights is None else sample.weights, 0
    trust = weights if sample.sizes is None else weights / sample.sizes**2
    samples, varies = sample.effective_samples, sample.variances > 0
    while order < np.clip(samples // _ROWS_AN_ORDER, 1, _MOST_ORDER):
        # What is made from several rows counts as little as the least of them, which may be bad.
        later, earlier, shares = forward[1:], backward[:-1], np.minimum(trust[1:], trust[:-1])
        energies = np.maximum(shares @ (later**2 + earlier**2), 1e-300)
        own = 2 * shares @ (later * earlier) / energies
        own += (sample.centered + 2 * own) / samples  # a short series understates it
        mean, spread = own[varies].mean(), own[varies].var()
        chance = max(1 - mean**2 - spread, 0) / samples
        if order and mean**2 + spread < 2 * chance:
            break
        most = _MOST_SHRINKAGE * np.sqrt(np.maximum(1 - own**2, 0) / samples)
        reflection = own + np.clip((mean - own) * chance / max(spread, chance, 1e-300), -most, most)
        reflection = np.clip(reflection, -_MOST_CORRELATION, _MOST_CORRELATION)
        forward, backward = later - reflection * earlier, earlier - reflection * later
        order, trust, weights = order + 1, shares, np.minimum(weights[1:], weights[:-1])
    new = plain_sample(forward, center=sample.centered, weights=weights)
    new = new if sample.sizes is None else rescale_to_common_size(new)
    scale = np.sqrt(sample.variances / new.positive_variances)
    return new.with_values(new.values * scale), order
