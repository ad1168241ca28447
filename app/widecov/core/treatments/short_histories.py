"""Short histories borrow their loading and residual variance from the variables with long ones.

Imputation shrinks a short history's links toward zero, so that a new listing looks like a hedge.
Here each long history, a *donor*, is cut at the same rows. A regression across the donors then
tells what the rows that were seen say of those that were not: of a variable's size, and of its
correlation with the common factor, which is the mean of the standardised donors. That allows for
few rows, heavy tails, drift and a calm or stormy spell alike, with no model of any of them.

A history that is unlike the donors, or has too few of them, goes by its own correlation.

With groups, such as sectors, each variable has a factor of its own, in which its group counts for
as much as all the others. The regression's errors among the donors of its group correct it too.

A history is short if it has values in under three quarters of the rows. The donors are up to 200 of
those with values in nine tenths, and the regression needs ten. With no donor, or under eight
effective cells to fill, nothing is moved.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, Indices, blocks, evenly_spaced

_SHORT, _LONG = 0.75, 0.9  # a history has under the first share of the rows, or the second or more
_FEWEST_DONORS, _MOST_DONORS = 10, 200  # of the regression
_FEWEST_FILLED = 8  # effective cells, for their own loading and residual variance to be measured
_CAP = 4.0  # standard deviations, so that one donor's jump does not move the common factor
_ROUNDING = 1e-9  # as a share of a variance, or of a correlation of 1
_RIDGE = 1e-6  # of the regression, for donors that are all alike
_PRIOR_PEERS = 4  # a group of so many donors is half believed
_AT_ONCE = 256  # short histories


def are_short(gaps: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the variables (p) that have values in too few of the rows to go by those alone."""
    return np.asarray(1 - gaps.mean(axis=0) < _SHORT)


def borrow(
    complete: Array,
    gaps: NDArray[np.bool_],
    drawn_shares: Array,
    weights: Array | None,
    *,
    center: bool,
    groups: Indices | None = None,
) -> None:
    """Move the filled cells of short histories toward what the donors predict, in place.

    Args:
        complete: The data (n × p), with their `gaps` imputed.
        drawn_shares: The share of each variable's filled variance (p) that was drawn at random. A
            variable that its neighbours predict well has no need to borrow.
        groups: The number of each variable's group (p), if the caller has sent groups.
    """
    weights = np.ones(len(gaps)) if weights is None else weights
    varies = np.ptp(complete, axis=0) > 0
    donors = np.flatnonzero(varies & (1 - gaps.mean(axis=0) >= _LONG))
    short = np.flatnonzero(varies & are_short(gaps) & (drawn_shares > 0))
    filled = gaps[:, short]
    short = short[(weights @ filled) ** 2 >= _FEWEST_FILLED * (weights**2 @ filled)]
    if not (len(donors) and len(short)):
        return
    donors = donors[evenly_spaced(len(donors), _MOST_DONORS)]
    donated = complete[:, donors]
    donated -= donated.mean(axis=0) * center
    standard = np.clip(donated / np.sqrt(np.mean(donated**2, axis=0)), -_CAP, _CAP)
    # A donor is held against the other donors, as a short history is.
    of_donors = _factors(standard, _peers(groups, donors, donors)) - standard
    for block in blocks(len(short), _AT_ONCE):
        some = short[block]
        cut = _Cut(~gaps[:, some], weights, center)
        own = complete[:, some]
        own -= (origin := cut.seen_means(own))
        factor = _factors(standard, peers := _peers(groups, some, donors))
        each, summary = cut.of_each(donated, of_donors), cut.of_own(own, factor)
        borrowed, alone = _predicted(each, summary, peers), _by_itself(summary, cut, factor)
        moved = _moved(own, factor, cut, borrowed, alone, drawn_shares[some]) + origin
        complete[:, some] = np.where(gaps[:, some], moved, complete[:, some])


def _peers(groups: Indices | None, variables: Indices, donors: Indices) -> NDArray[np.bool_] | None:
    """Mark the other donors (k × d) that share a group with each of k variables, if any can."""
    if groups is None:
        return None
    return np.asarray((groups[variables, None] == groups[donors]) & (variables[:, None] != donors))


def _factors(standard: Array, peers: NDArray[np.bool_] | None) -> Array:
    """Return the sum of the standardised donors (n × 1); or one for each row of `peers` (n × k).

    In that, a variable's peers together count for up to as much as all the donors.
    """
    total = standard.sum(axis=1, keepdims=True)
    if peers is None:
        return np.asarray(total)
    shares = standard.shape[1] * peers / (peers.sum(axis=1, keepdims=True) + _PRIOR_PEERS)
    return np.asarray(total + standard @ shares.T)


@dataclass(frozen=True)
class _Summary:
    """How large some variables are, and how they follow the factor, on each side of some cuts."""

    seen_size: Array  # the log of the standard deviation
    seen_link: Array  # Fisher's z, the inverse tanh of the correlation with the factor
    unseen_size: Array
    unseen_link: Array


@dataclass(frozen=True)
class _Cut:
    """The rows in which each of s short histories was seen, and the weights of the other rows."""

    seen: NDArray[np.bool_]  # n × s
    weights: Array  # n; unused where a history was seen, since it needs every row that it has
    center: bool

    @property
    def seen_shares(self) -> Array:
        """Each row's share (n × s) in a mean over the rows that were seen."""
        return np.asarray(self.seen / self.seen.sum(axis=0))

    @property
    def unseen_shares(self) -> Array:
        """Each row's share (n × s) in a weighted mean over the rows that were not seen."""
        masses = self.weights[:, None] * ~self.seen
        return np.asarray(masses / masses.sum(axis=0))

    def seen_means(self, own: Array) -> Array:
        """Return the mean (s) of each short history in `own` (n × s); zeros if not centring."""
        return np.asarray((self.seen_shares * own).sum(axis=0) * self.center)

    def of_each(self, values: Array, factor: Array) -> _Summary:
        """Summarise each of d variables (n × d) at each cut, as s × d arrays."""
        return self._summary(values, factor, lambda shares, cells: shares.T @ cells)

    def of_own(self, values: Array, factor: Array) -> _Summary:
        """Summarise each short history (n × s) at its own cut, as s × 1 arrays."""
        return self._summary(values, factor, lambda shares, cells: (shares * cells).sum(0)[:, None])

    def _summary(self, x: Array, f: Array, mean: Callable[[Array, Array], Array]) -> _Summary:
        """Summarise variables `x` beside the factor `f`, by a `mean` of cells under some shares."""
        found = []
        for shares in (self.seen_shares, self.unseen_shares):
            x_mean, f_mean = mean(shares, x) * self.center, mean(shares, f) * self.center
            squares = mean(shares, x * x)
            variance, covariance = squares - x_mean**2, mean(shares, x * f) - x_mean * f_mean
            with np.errstate(all="ignore"):  # NaN marks a variable that does not move there
                deviation = np.sqrt(np.where(variance > _ROUNDING * squares, variance, np.nan))
                correlation = covariance / deviation / np.sqrt(mean(shares, f * f) - f_mean**2)
            found += [np.log(deviation), np.arctanh(np.clip(correlation, -1, 1) * (1 - _ROUNDING))]
        return _Summary(*found)


@dataclass(frozen=True)
class _Prediction:
    """What the donors predict of s short histories, in the rows where those were not seen."""

    common: Array  # s: the standard deviation that goes with the factor, with its sign
    residual: Array  # s: the variance that is left
    trust: Array  # s: 1 for a history that lies among the donors, and toward 0 for one that doesn't


def _predicted(donors: _Summary, own: _Summary, peers: NDArray[np.bool_] | None) -> _Prediction:
    """Regress the donors' unseen sizes and links on their seen ones, and apply that to `own`."""
    inputs = np.stack([donors.seen_size, donors.seen_link], axis=-1)  # s × d × 2
    targets = np.stack([donors.unseen_size - donors.seen_size, donors.unseen_link], axis=-1)
    point = np.stack([own.seen_size, own.seen_link], axis=-1)  # s × 1 × 2
    usable = np.isfinite(inputs + targets).all(axis=-1, keepdims=True)
    count = np.maximum(usable.sum(axis=1, keepdims=True), 4)

    def about_mean(values: Array) -> tuple[Array, Array]:
        mean = np.where(usable, values, 0).sum(axis=1, keepdims=True) / count
        return np.where(usable, values - mean, 0), mean

    (inputs, middle), (targets, mean_target) = about_mean(inputs), about_mean(targets)
    is_known = np.isfinite(point).all(axis=-1, keepdims=True) & (count >= _FEWEST_DONORS)
    point = np.where(is_known, point - middle, 0)
    slopes = np.linalg.solve(inputs.mT @ inputs + _RIDGE * count * np.eye(2), inputs.mT @ targets)
    errors = np.clip((targets - inputs @ slopes)[..., 0], -1, 1)  # or one jump would rule them
    size_variance = (errors**2).sum(axis=1) / (count[:, 0, 0] - 3)

    # The regression says nothing of a variable beyond the donors, such as a bond among stocks.
    nearest = np.clip(point, inputs.min(axis=1)[:, None], inputs.max(axis=1)[:, None])
    spreads = (inputs**2).sum(axis=1, keepdims=True) / count + _RIDGE
    trust = (is_known * np.exp(-((point - nearest) ** 2) / spreads / 2)).prod(axis=-1)[:, 0]
    predicted = (mean_target + nearest @ slopes)[:, 0]
    if peers is not None:
        counted = peers[..., None] & usable
        misses = np.where(counted, np.clip(targets - inputs @ slopes, -1, 1), 0)
        predicted += misses.sum(axis=1) / (counted.sum(axis=1) + _PRIOR_PEERS)
    growth, link = predicted.T
    size = np.nan_to_num(own.seen_size[:, 0]) + growth
    # The means of a log-normal standard deviation, and of its square.
    common = np.tanh(link) * np.exp(size + size_variance / 2)
    return _Prediction(common, np.exp(2 * size + 2 * size_variance) / np.cosh(link) ** 2, trust)


def _by_itself(own: _Summary, cut: _Cut, factor: Array) -> tuple[Array, Array]:
    """Return each short history's own slope on the factor (s), and the share that it leaves (s).

    The correlation behind both is shrunk by as much as chance may explain.
    """
    autocorrelation = np.vdot(factor[1:], factor[:-1]) / (np.vdot(factor, factor) + 1e-300)
    count = cut.seen.sum(axis=0) * (1 - autocorrelation**2) / (1 + autocorrelation**2)  # Bartlett's
    link, size = np.nan_to_num(own.seen_link[:, 0]), np.nan_to_num(own.seen_size[:, 0])
    evidence = np.maximum(count - 3, 0) * link**2  # its square, in standard errors
    link *= evidence / (1 + evidence)
    spread = np.sqrt(np.sum(cut.seen_shares * (factor - cut.seen_means(factor)) ** 2, axis=0))
    return np.tanh(link) * np.exp(size) / np.maximum(spread, _ROUNDING), np.cosh(link) ** -2


def _moved(
    own: Array,
    factor: Array,
    cut: _Cut,
    borrowed: _Prediction,
    alone: tuple[Array, Array],
    drawn: Array,
) -> Array:
    """Return short histories (n × s) with the loadings and residuals of their unseen rows moved.

    Each goes toward what is `borrowed` as far as that is trusted, and else toward what it shows
    `alone`. It goes as far as its residual was `drawn` at random, and not foreseen.
    """
    shares = cut.unseen_shares

    def mean(cells: Array) -> Array:
        return np.asarray((shares * cells).sum(axis=0))

    level, factor = mean(own) * cut.center, factor - mean(factor) * cut.center
    factor /= (spread := np.sqrt(np.maximum(mean(factor**2), 1e-300)))
    common = mean((own - level) * factor)
    residuals = own - level - common * factor
    residual = np.maximum(mean(residuals**2), _ROUNDING * common**2 + 1e-300)

    total, trust, (slope, left) = common**2 + residual, borrowed.trust, alone
    wanted_common = trust * borrowed.common + (1 - trust) * slope * spread
    wanted_residual = borrowed.residual**trust * (total * left) ** (1 - trust)
    how_far = np.minimum(drawn * total / residual, 1)
    loading = common + how_far * (wanted_common - common)
    stretch = (wanted_residual / residual) ** (how_far / 2)
    return np.asarray(level + loading * factor + stretch * residuals)
