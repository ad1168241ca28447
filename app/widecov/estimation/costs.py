"""What fitting and using will cost, from shapes alone. Nothing here allocates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from widecov.core import marginals
from widecov.core.linalg.pivoting import widest_gram
from widecov.core.method import Method
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FOLDS
from widecov.core.treatments import imputation
from widecov.estimation.options.requests import SampleOptions
from widecov.runtime.guard import Cost
from widecov.tables.table import Table
from widecov.vocabulary.outputs import OUTPUTS, ROW_ARRAYS

_TEXT_BYTES_PER_NUMBER = 34  # 25 at most, and the encoder's spare capacity


def holding(tables: Mapping[str, Table]) -> Cost:
    return Cost(memory=sum(table.values.nbytes for table in tables.values()))


def row_cells(tables: Mapping[str, Table]) -> int:
    return sum(tables[name].values.size for name in ROW_ARRAYS if name in tables)


def point_regressors(tables: Mapping[str, Table], width: int) -> Cost:
    """`width` is how many regressors the covariates make."""
    cells = width * max(tables["points"].values.shape) if width and "points" in tables else 0
    return Cost(memory=8 * 4 * cells)


def factorising(p: int) -> Cost:
    """Of one p × p matrix, as losses and some eigenvalues need."""
    return Cost(6.0 * p**3, 8 * 6 * p * p, dense_variables=p)


def treating(data: Dataset, options: SampleOptions) -> Cost:
    n, p = data.values.shape
    cost = Cost(memory=data.values.nbytes * options.copies_the_data)
    if options.robust:
        cost += evening(n, p)
    if data.covariates is not None:
        k = data.covariates.shape[1] + 1
        gappy = n * p * k * k * data.has_gaps
        cost += Cost(
            12.0 * n * k * (p + k) + 2 * gappy, 8 * ((2 * n + 2 * k) * p + 8 * n * k + 2**21)
        )
    if options.ddof is not None:
        cost += Cost(8.0 * n * p * (min(n, p) + min(options.ddof, n)), 8 * 4 * n * p)
        cost += Cost(
            2.0 * n * p * min(options.ddof, n) ** 2 * data.has_gaps,
            8 * 6 * n * min(options.ddof, n),
        )
    if options.missing == "impute" and data.has_gaps:
        cost += Cost(imputation.operations(n, p), 8 * ((12 * n + 300) * p + 2**21))
    return cost


def evening(n: int, p: int) -> Cost:
    return Cost(4 * (4.0 * n * p * min(n, p) + 10.0 * min(n, p) ** 3), 8 * 3 * n * p)


def scoring_with_gaps(methods: int, n: int, p: int) -> Cost:
    """Imputing each fold, and restricting each method's estimate to each held-out row."""
    dense = min(p, marginals.DENSE_VARIABLES)
    one_row = 0.05 * p**3 + 20.0 * p * p if p == dense else 8.0 * p * min(n, p) ** 2
    return Cost(FOLDS * imputation.operations(n, p) + methods * n * one_row, 8 * 4 * dense**2)


def fitting(methods: Sequence[Method], n: int, p: int, *, fits: int = 1, truth: bool) -> Cost:
    """`fits` of each method, and its losses if there is a `truth`."""
    floats = (4 + 2 * (fits > 1)) * n * p + 12 * min(n, p) ** 2 + min(p, widest_gram(n)) ** 2
    floats += 8 * n + 40 * p
    floats += 2**20 * any(method.uses_folds or method.uses_variable_order for method in methods)
    floats += max(m.dense_matrices(p) * p * p + m.extra_floats(n, p) for m in methods)
    dense = p if any(method.dense_matrices(p) for method in methods) else 0
    cost = Cost(fits * sum(method.operations(n, p) for method in methods), 8 * floats, dense)
    if truth:
        cost += factorising(p) + Cost(factorising(p).operations * (len(methods) - 1))
        cost += Cost(memory=factorising(p).memory)
    return cost


@dataclass(frozen=True)
class Structure:
    """What is known of a fit's form, before the fit, that bears on the cost of its outputs."""

    p: int
    rank: int  # the most rows that its factors have
    banded: bool
    cheap_eigenvalues: bool

    @classmethod
    def of(cls, method: Method, n: int, p: int, *, standardize: bool) -> "Structure":
        rank = p if method.needs_truth or method.dense_matrices(p) else min(n, p)
        cheap = method.cheap_eigenvalues and not standardize
        return cls(p, rank, method.uses_variable_order, cheap)

    def using(self, wanted: Sequence[str], row_cells: int, *, as_text: bool = False) -> Cost:
        """`row_cells` is the size of `points` and `rhs` together."""
        p, dense = self.p, sum(OUTPUTS[name].dense for name in wanted)
        rows = row_cells // p
        operations = 8.0 * rows * p * self.rank + dense * p * p * (p if self.banded else self.rank)
        written = p * (dense * p + ("factors" in wanted) * self.rank + rows + 3) + 2 * rows
        memory = 8 * 5 * rows * p + written * (_TEXT_BYTES_PER_NUMBER if as_text else 8)
        cost = Cost(operations, memory)
        if dense:
            cost += Cost(0, 8 * (dense + 2) * p * p, p, p if as_text else 0)
        if "eigenvalues" in wanted and not self.cheap_eigenvalues:
            cost += factorising(p)
        return cost
