"""How the sum of `blend`'s members is held, floored and priced, for narrow and for wide data.

The width of each sample picks one of the two afresh, since a fold may have fewer variables than the
whole.

Above 2,500 variables the summed whitener W is never formed. It is held as a sparse triangle plus a
few Kalman filters, so that W, Wᵀ and their inverses each take one pass along the variables. The
lift is held as its rows B: W is followed by the Kalman filter of I + (WBᵀ)(WBᵀ)ᵀ, which keeps the
whitener triangular. `member_lists` has the wide members, and core/floors.py their floors.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from widecov.core.estimators.blend import member_lists
from widecov.core.estimators.blend.ensemble import Member
from widecov.core.estimators.blend.lift import MOST_RANK
from widecov.core.estimators.blend.whiteners import Sum
from widecov.core.estimators.cross_validated import CrossValidated
from widecov.core.floors import (
    floored_dense,
    floored_sum,
    shared_floors,
    with_variances_for_constants,
)
from widecov.core.forms import Summed, Whitened
from widecov.core.linalg import Array
from widecov.core.method import Price
from widecov.core.samples.folds import FOLDS
from widecov.core.samples.sample import Sample

_BLOCK_FLOATS = 2**20  # for one block of the regressions on relatives, or of the search for them


class Width(ABC):
    """The parts of `blend` that differ between narrow and wide data."""

    is_dense: ClassVar[bool]  # it may hold p × p matrices

    @abstractmethod
    def member_lists(self, p: int) -> list[tuple[Member, ...]]:
        """List the best set of member models for p variables, and then ever cheaper sets."""

    @abstractmethod
    def form(self, whitener: Sum, sample: Sample, floors: Array) -> Whitened | Summed:
        """Turn the members' summed whitener into a covariance, raised to variance `floors` (p)."""

    @abstractmethod
    def price_of_refit(self, members: Sequence[Member], n: int, p: int) -> Price:
        """Return the cost of fitting every member once to n × p values, and of summing them."""

    def leaps_recur(self, sample: Sample) -> bool:
        """Tell whether nearly constant variables make huge jumps that should be expected again.

        It is False by default. See `FoldEvidence.best_weights` for its effect.
        """
        return False


class Dense(Width):
    """`blend` for data narrow enough to hold the members' sum as one triangular p × p matrix."""

    is_dense = True

    def member_lists(self, p: int) -> list[tuple[Member, ...]]:
        """List the one set of member models for dense blends, which has no cheaper version."""
        return [member_lists.DENSE]

    def form(self, whitener: Sum, sample: Sample, floors: Array) -> Whitened:
        """Return the covariance that the members' summed whitener implies, as a dense form.

        Its diagonal is raised until each variable's variance, given the others, meets `floors` (p).
        """
        return floored_dense(Whitened(whitener.upper()), floors)

    def price_of_refit(self, members: Sequence[Member], n: int, p: int) -> Price:
        """Return the work (cubic in p) and memory of fitting and summing the members once."""
        eigenvalues = CrossValidated().price(n, p).operations
        operations = 3 * eigenvalues + p * p * (2.0 * p + 6 * n + 1000) + 5e8
        informed = sum(model.knowledge is not None for _, model in members)
        operations *= 1 + informed / 10
        floats = (6 + 2 * len(members) // FOLDS) * n * p + 2600 * p + 50 * n
        floats += _BLOCK_FLOATS * bool(informed)
        matrices = 9 + informed
        return Price(operations, operations, p, dense_matrices=matrices, extra_floats=floats)


class Wide(Width):
    """`blend` for data too wide for p × p matrices, held as sparse ones and Kalman filters."""

    is_dense = False

    def member_lists(self, p: int) -> list[tuple[Member, ...]]:
        """List the sets of member models whose memory is linear in p, costliest first.

        The set that searches for correlated variables is left out above WIDEST_SEARCHED variables.
        """
        cheaper = [member_lists.UNSEARCHED, member_lists.LEAN]
        return [member_lists.WIDE, *cheaper] if p <= member_lists.WIDEST_SEARCHED else cheaper

    def form(self, whitener: Sum, sample: Sample, floors: Array) -> Summed:
        """Return the covariance that the members' summed whitener implies, with no p × p matrix.

        Each variable's variance, given the others, is raised toward `floors` (p). Constant and
        nearly constant variables get further floors of their own.
        """
        form = with_variances_for_constants(whitener.as_form(), sample)
        shared = shared_floors(sample)
        return floored_sum(form, floors if shared is None else np.maximum(floors, shared))

    def price_of_refit(self, members: Sequence[Member], n: int, p: int) -> Price:
        """Return the work and memory (linear in p) of fitting and summing the members once."""
        ranks = [model.rank(min(n, p)) for _, model in members]
        searches = len({view for view, model in members if model.searches})
        each = CrossValidated().price(n, p).operations + 2e5 * p
        filters = sum(8.0 * p * rank**2 for rank in ranks)
        operations = len(members) * each + filters + searches * p * p * (n / 2 + 20)
        # A filter's blocks, or a member's sparse part, take about as much as 40 loadings.
        rank = sum(ranks) + 40 * len(members) + MOST_RANK
        floats = (3 * n + 2 * rank + 3 * len(members) ** 2 + 900 * bool(searches) + 300) * p
        if any(model.knowledge for _, model in members):
            floats += (
                (3 * n + 300 + 450 * len({model.knowledge for _, model in members} - {None})) * p
                + _BLOCK_FLOATS
                + 6000 * n
            )
        return Price(operations, operations, form_rank=rank, extra_floats=floats)

    def leaps_recur(self, sample: Sample) -> bool:
        """Tell whether variables that mostly hold one value make huge jumps, as in mass spectra."""
        return shared_floors(sample) is not None


def width_of(p: int) -> Width:
    """Return the dense or the wide implementation of `blend`, whichever suits p variables."""
    return Dense() if p <= member_lists.WIDEST_DENSE else Wide()
