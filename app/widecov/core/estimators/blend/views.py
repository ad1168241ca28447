"""The four views of a sample that `blend`'s members are fitted to: its scalings and clippings.

    raw       one common scale, and nothing else
    standard  variables are standardised, and cells are clipped where no Gaussian one would reach
    robust    rows are evened out as by the option `robust`, cells are clipped at 2.5, and the
              variables' scales are pulled toward each other
    floored   as standard, with 3% of the mean variance added to each variable's

The clipping keeps two series that once jumped together from being trusted to do so again.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from widecov.core.estimators.blend.neighbourhoods import TIE_BREAK, Neighbourhoods, NeighbourSearch
from widecov.core.linalg import Array, Indices, blocks, eigen
from widecov.core.samples.sample import Sample
from widecov.core.treatments.robust import divide_by_sizes, estimate_sizes
from widecov.runtime.caching import cached_property

if TYPE_CHECKING:
    from widecov.core.estimators.blend.knowledge.target import Target

ViewName = Literal["raw", "standard", "robust", "floored"]

_ROBUST_CAP = 2.5  # standard deviations: it clips one Gaussian cell in 80, and so costs little
_FLOOR = 0.03  # of the mean variance: enough for a border pixel, and unfelt by a usual variable
_FEWEST_EIGENPAIRS = 10  # that are sought, so that members with few factors share the search
_CANDIDATES = 48  # about half come earlier in an order, which leaves the 20 that a member may ask


@dataclass(frozen=True)
class Care:
    """How carefully members are fitted to a sample."""

    is_rough: bool = False  # a fit that only has to score held-out rows can take shortcuts
    sizes: Callable[[], Array] | None = None  # gives the rows' sizes, if they are measured already

    def on_rows(self, kept: Indices) -> "Care":
        """Return the same care for a sample of only these rows."""
        sizes = self.sizes
        return self if sizes is None else Care(self.is_rough, lambda: sizes()[kept])


FULL, ROUGH = Care(), Care(is_rough=True)


@dataclass(frozen=True, eq=False)
class View:
    """A sample divided by `scale` and perhaps clipped, for `blend`'s members to be fitted to.

    Where a variance there is below 1, the rest counts as that variable's own independent noise.
    """

    sample: Sample
    scale: Array  # p
    search: NeighbourSearch | None = None  # shared with a like view; None to make its own
    is_rough: bool = False  # as in `Care`
    units: Array | float = 1.0  # what the caller's data had been divided by before `scale`
    targets: Mapping[str, "Target"] = field(default_factory=dict)  # from the caller's knowledge
    memo: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def variables(self) -> Array:
        """A transposed copy of the sample (p × n), from which variables are quicker to pick."""
        return np.ascontiguousarray(self.sample.values.T)

    @cached_property
    def gram(self) -> Array:
        """The smaller Gram matrix: XXᵀ if the rows are fewer than the variables, and else XᵀX."""
        return eigen.smaller_gram(self.sample.values)

    def covariance(self) -> Array:
        """Return the sample covariance as a new p × p array."""
        values, m = self.sample.values, self.sample.m
        if len(values) >= self.sample.p:
            return self.gram / m
        products = values.T @ values
        products /= m
        return products

    @cached_property
    def decomposed(self) -> Sample:
        """The sample with its eigenpairs at hand, to the six digits that shrinkage needs."""
        sample, span = self.sample, eigen.WIDEST_GRAM_SPAN
        pairs = eigen.from_gram(sample.values, self.gram, sample.m, sample.noise, span)
        return sample.with_findings(eigenpairs=pairs or eigen.from_factor(sample.factor, sample.m))

    def leading_eigenpairs(self, count: int) -> eigen.Eigenpairs:
        """Return at least `count` leading eigenpairs of the sample covariance, roughly."""
        sample, count = self.sample, max(count, _FEWEST_EIGENPAIRS) * self.sample.parts
        if (key := ("eigenpairs", count)) not in self.memo:
            self.memo[key] = eigen.leading_from_gram(sample.values, self.gram, sample.m, count)
        pairs: eigen.Eigenpairs = self.memo[key]
        return pairs

    @cached_property
    def correlation(self) -> Array:
        """The correlations (p × p), with a diagonal of exactly 1."""
        correlation = self.covariance()
        np.fill_diagonal(correlation, 1)
        return correlation

    @cached_property
    def strongest(self) -> Indices:
        """Each variable's most correlated others (p × up to 48), the strongest first."""
        p, found = self.sample.p, []
        count, low_bits = min(_CANDIDATES, p - 1), 2 ** p.bit_length() - 1
        for block in blocks(p, 256):
            # Equal correlations go by position, and not by how rounding fell.
            weakness = 2 + np.arange(p) * (TIE_BREAK / p) - np.abs(self.correlation[block])
            np.fill_diagonal(weakness[:, block], 4)
            # Sorting numbers that carry their own places is several times quicker than argsort.
            keys = weakness.view(np.int64)
            keys &= ~low_bits
            keys |= np.arange(p)
            keys.partition(count)
            found.append(np.sort(keys[:, :count]) & low_bits)
        return np.concatenate(found)

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """Each variable's most correlated predecessors, found with no p × p matrix."""
        return Neighbourhoods.of(
            self.sample, (self.search or NeighbourSearch(self.sample)).candidates
        )


class Views:
    """The raw, standard, robust and floored scalings of one sample, for `blend`'s members.

    `units` and `targets` are passed on to every `View`.
    """

    def __init__(
        self,
        sample: Sample,
        care: Care = FULL,
        *,
        units: Array | float = 1.0,
        targets: Mapping[str, "Target"] | None = None,
    ) -> None:
        self.sample, self._care = sample, care
        self._units, self._targets = units, targets or {}

    def named(self, name: ViewName) -> View:
        """Return the named scaling of the sample, with an empty cache that is freed with it."""
        view: View = getattr(self, f"_{name}")
        return View(
            view.sample.with_fields(),
            view.scale,
            view.search,
            self._care.is_rough,
            self._units,
            self._targets,
        )

    @property
    def _raw(self) -> View:
        """The data divided by one common scale, so that their mean variance is 1."""
        sample = self.sample
        unit = np.sqrt(sample.variances.mean())
        return View(sample.with_values(sample.values / unit), np.full(sample.p, unit))

    @cached_property
    def _standard(self) -> View:
        """The data at unit variances, clipped where no Gaussian cell would reach."""
        clipped, units = standardized_and_clipped(self.sample)
        return View(clipped, units, NeighbourSearch(clipped))

    @property
    def _robust(self) -> View:
        """The data with rows rescaled to a common size and cells clipped, for heavy tails.

        The variables' scales are shrunk toward their geometric mean.
        """
        standard, sample, care = self._standard, self.sample, self._care
        if sample.sizes is None:
            sizes = care.sizes() if care.sizes else row_sizes(sample, roughly=care.is_rough)
            sample = divide_by_sizes(sample, sizes)
        even = sample.standardized()
        clipped = even.clipped(_ROBUST_CAP).standardized()
        # Halfway to the robust scales, since held-out samples have the heavy tails too.
        logs = np.log(standard.scale * even.units * clipped.units) / 2
        kept = logs.var() / (logs.var() + 0.5 / even.degrees)  # the sampling error of each
        scale = np.exp(logs.mean() + kept * (logs - logs.mean()))
        return View(clipped.with_values(clipped.values * np.sqrt(standard.sample.variances)), scale)

    @property
    def _floored(self) -> View:
        """The standardised data, but with larger divisors for variables that hardly vary.

        A small share of the mean variance is added to each, so that those are not magnified.
        """
        sample, standard = self.sample, self._standard
        scale = np.sqrt(sample.variances + _FLOOR * sample.variances.mean())
        shares = standard.scale / scale
        search = standard.search if np.quantile(shares, 0.25) ** 2 > 0.5 else None
        return View(sample.with_values(standard.sample.values * shares), scale, search)


def row_sizes(sample: Sample, *, roughly: bool = False) -> Array:
    """Return each row's size (n) for the robust view, by the measure of the option `robust`.

    That takes several rounds. One is enough for a rough fit, or in a large sample, where no row
    sways the others' sizes much.
    """
    if roughly or sample.is_large:
        return estimate_sizes(sample, rounds=1)
    return estimate_sizes(sample)


def standardized_and_clipped(sample: Sample) -> tuple[Sample, Array]:
    """Return the sample at unit variances and without its jumps, and what it was divided by (p).

    Cells are clipped where no Gaussian one would reach. Series that once jumped together may next
    jump apart, so such a jump counts as noise.
    """
    standard = sample.with_values(sample.values).standardized()
    cap = max(np.sqrt(2 * np.log(standard.n * standard.p)), _ROBUST_CAP)
    return standard.clipped(cap), standard.units
