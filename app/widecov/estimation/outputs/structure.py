"""What the outputs of a fit will cost, in operations and bytes, from shapes alone."""

from dataclasses import dataclass

import numpy as np

from widecov.core import marginals
from widecov.core.forms.base import ROWS_AT_ONCE
from widecov.core.linalg import Array, eigen
from widecov.core.method import Method
from widecov.estimation.costs import factorising, left_with_allocator
from widecov.estimation.inputs.alignment import Rows, Variables
from widecov.estimation.outputs.leading import takes_dense_eigenpairs
from widecov.estimation.outputs.wanted import Wanted
from widecov.runtime.guard import Cost
from widecov.vocabulary.outputs import OUTPUTS

TEXT_BYTES_PER_NUMBER = 34  # 25 at most, and the encoder's spare capacity
_USUAL_STEPS = 60  # of an iteration
_PASS = 40  # vectors, which cost what the overhead of one pass over a form does
_DRAWING = 500.0  # operations, which take as long as one Gaussian number does
_ROW = 3e3  # operations, which take as long as checking and matching a row of `points` does
_CELL = 400.0  # the same for reading or writing one number in memory
_TEXT_NUMBER = 560.0  # for writing one as text
_RANKING = 2.5e4  # for ranking one point or one link
_PATTERN = 2e6  # for setting up the solve of one pattern of gaps
_BLOCKS_HELD = 14  # of rows of the precision, by all the threads that make them


@dataclass(frozen=True)
class Structure:
    """The size, rank and kind of a fitted covariance, which decide what its outputs cost.

    It is known before the fit, and is stored with a model.
    """

    p: int
    rank: int  # the most rows that its factors have
    banded: bool
    cheap_eigenvalues: bool
    summed: bool = False  # the form is a sum of parts, and has no `factors`
    searched: bool = False  # a sum with far neighbours, whose variances cost p² operations

    @classmethod
    def of(cls, method: Method, n: int, p: int, *, standardize: bool) -> "Structure":
        """Return the structure that a method's fit to n × p values will have."""
        price = method.price(n, p)
        cheap, summed = price.cheap_eigenvalues and not standardize, not price.has_factors
        banded = method.uses_variable_order
        return cls(p, price.form_rank, banded, cheap, summed, price.far_neighbours)

    def products(self, count: float) -> float:
        """Return the operations of multiplying `count` vectors by Σ̂ or by its inverse."""
        return 8.0 * count * self.p * self.rank

    def cost_of_outputs(
        self, wanted: Wanted, variables: Variables, rows: Rows, held_out: int = 0
    ) -> Cost:
        """Return the cost of computing the wanted outputs and of writing them.

        `held_out` is the number of rows that the fit's error bars have.
        """
        p, chosen = self.p, wanted.chosen(variables.kept)
        width = p if chosen is None else len(chosen) * variables.field.parts
        dense = sum(OUTPUTS[name].dense for name in wanted.outputs)
        count = sum(map(len, rows.values.values()))
        more = sum(name in wanted for name in ("whitened", "filled", "filled_sd", "product"))
        written = width * (
            dense * width + ("factors" in wanted) * self.rank + count * (1 + more) + 3
        )
        written += 3 * count + wanted.count("components", p) * width * ("components" in wanted)
        written += width * (wanted.draws + variables.regressors * ("effects" in wanted))
        has_gaps = rows.gaps is not None
        copies = 5 + has_gaps + 2 * (rows.before_logs is not None) + ("filled_sd" in wanted)
        copies += ("solution" in wanted) + 2 * ("whitened" in wanted)
        memory = 8 * (copies * (count + wanted.draws) * p + (2 + 6 * has_gaps) * count)
        memory += left_with_allocator(count * p)
        memory += written * (TEXT_BYTES_PER_NUMBER if wanted.as_text else 8)
        cost = Cost(self.products(count * (1 + more) + 3 * wanted.draws), memory)
        cost += Cost(count * (1 + more) * (_ROW + _CELL * p) + _CELL * 4 * p)
        cost += Cost(written * (_TEXT_NUMBER if wanted.as_text else _CELL))
        if dense:
            cost += Cost(0, 8 * (dense + 2) * width**2, width, width if wanted.as_text else 0)
            if chosen is None and not self.summed:
                cost += Cost(dense * p * p * (p if self.banded else self.rank))
            else:
                cost += self._blocks(min(dense, 2) * width)
        if "eigenvalues" in wanted and not self.cheap_eigenvalues:
            cost += factorising(p) + (self._blocks(p) if self.summed else Cost())
        elif "eigenvalues" in wanted:
            cost += Cost(self.products(self.rank), 8 * 5 * self.rank * p)
        if "variances" in wanted and self.summed:
            cost += self._blocks(min(width / 2, p / 4 if self.searched else 4 * self.rank))
        if "whitened" in wanted and not self.summed:
            cost += self._filtering()
        if "links" in wanted:
            cost += self._links(wanted, width, variables)
        if "components" in wanted:
            cost += self._components(min(wanted.count("components", p) * variables.field.parts, p))
        if "p_value" in wanted:
            cost += Cost(_RANKING * count + _PATTERN * min(count, 1000), 8 * 3 * count)
        if wanted.draws:
            cost += Cost(_DRAWING * wanted.draws * p, self._whole_matrices)
        if "solution_sd" in wanted:
            cost += Cost(2.0 * count * variables.field.parts * held_out * p, 8 * 1024 * held_out)
        if rows.gaps is not None:
            cost += self._filling(rows, densities="log_likelihood" in wanted)
            if "filled_sd" in wanted:
                cost += self._filling_many(rows, 2 * held_out)
            if wanted.draws and rows.is_one_point_with_gaps:
                cost += self._filling_many(rows, wanted.draws)
        return cost

    def _blocks(self, rows: float) -> Cost:
        """Return the cost of that many rows of Σ̂ or its inverse, made a block at a time."""
        at_once = min(int(rows) + 1, ROWS_AT_ONCE)
        return Cost(self.products(rows), 8 * 5 * at_once * self.p + self._whole_matrices)

    @property
    def _whole_matrices(self) -> int:
        """The bytes of the p × p matrices that a dense form makes for any output."""
        return 8 * 3 * self.p**2 * (self.rank >= self.p and not self.summed)

    def _filtering(self) -> Cost:
        """Return the cost of the Kalman filter that whitens a diagonal plus a low rank."""
        side = self.rank + 96
        return Cost(30.0 * self.p * side**2, 8 * (3 * self.p * side + 8 * side**2))

    def _links(self, wanted: Wanted, width: int, variables: Variables) -> Cost:
        """Return the cost of finding the strongest partial correlations of `width` variables."""
        longest = max(map(len, variables.kept.names or [""]))
        each = 200 + longest * (32 if wanted.as_text else 16)
        memory = 8 * _BLOCKS_HELD * min(width, ROWS_AT_ONCE) * self.p + self._whole_matrices
        rows = width / 2 if width == self.p else width
        count = wanted.count("links", width * width)
        return Cost(self.products(rows) + _RANKING * count, memory + each * count)

    def _components(self, count: int) -> Cost:
        """Return the cost of `count` leading eigenpairs, from a dense matrix or by Lanczos."""
        if takes_dense_eigenpairs(self.p, count):
            return factorising(self.p) + factorising(self.p) + self._blocks(self.p)
        basis = eigen.lanczos_basis_size(count)
        step = self.products(basis / 5) + 4.0 * self.p * basis**2
        return Cost(_USUAL_STEPS * step, 8 * 4 * basis * self.p + self._whole_matrices)

    def _filling_many(self, rows: Rows, count: int) -> Cost:
        """Return the cost of filling each of the points' patterns of gaps in `count` other rows."""
        p, gaps = self.p, _gaps_of_patterns(rows)
        operations = self._filling(rows, densities=False).operations + 2 * _PATTERN * len(gaps)
        factors = Cost(operations + 100.0 * count * float(gaps.sum()), 8 * 6 * count * p)
        if self._fills_densely:
            return factors + Cost(4.0 * count * p * float(gaps.sum()))
        iterated = self.summed * int(np.sum(np.minimum(gaps, p - gaps) > marginals.DENSE_VARIABLES))
        return factors + Cost(self.products(count * (2 * len(gaps) + _USUAL_STEPS * iterated)))

    @property
    def _fills_densely(self) -> bool:
        """Whether gaps are filled by way of a p × p matrix."""
        return self.p <= marginals.DENSE_VARIABLES or (self.rank >= self.p and not self.summed)

    def _filling(self, rows: Rows, *, densities: bool) -> Cost:
        """Return the cost of filling the points' gaps, one pattern of gaps at a time."""
        assert rows.gaps is not None
        p, gaps = self.p, _gaps_of_patterns(rows)
        if self._fills_densely:
            cells = np.minimum(rows.patterns.cells(), marginals.PATTERN_CELLS).sum()
            setting_up = _PATTERN * cells / marginals.PATTERN_CELLS + 4 * _ROW * len(rows.gaps)
            return factorising(p) + Cost(float(np.sum(gaps**3 + 20.0 * p * p)) + setting_up)
        if not self.summed:
            many = gaps > marginals.FEW_GAPS
            operations = many.sum() * self._filtering().operations + self.products(
                gaps[~many].sum()
            )
            return Cost(
                operations, self._filtering().memory + self._blocks(marginals.FEW_GAPS).memory
            )
        sides = np.minimum(gaps, p - gaps)
        direct = sides[(sides <= marginals.DENSE_VARIABLES) | densities]
        large = np.minimum(rows.gaps, p - rows.gaps) > marginals.DENSE_VARIABLES
        passes = len(gaps) + _USUAL_STEPS * int(large.sum())
        side = int(direct.max(initial=0))
        factors = Cost(float(np.sum(direct**3)), 8 * 4 * side**2, side)
        return factors + self._blocks(direct.sum() + _PASS * passes)


def _gaps_of_patterns(rows: Rows) -> Array:
    """Return the number of gaps in each distinct pattern that the points have."""
    gaps = rows.patterns.gaps
    return gaps[gaps > 0].astype(float)
