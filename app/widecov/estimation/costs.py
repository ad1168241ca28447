"""What the parts of a fit will cost, in operations and bytes, from shapes alone.

Each figure is an upper estimate. The cost of the outputs is in outputs/structure.py.
"""

from collections.abc import Mapping, Sequence

from widecov.core import marginals
from widecov.core.held_out.folds import PROBES, fold_counts, scored_rows
from widecov.core.held_out.p_values import FEW_CELLS
from widecov.core.linalg.pivoting import widest_gram
from widecov.core.method import Method, Price
from widecov.core.number_fields import field_of
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FOLDS
from widecov.core.treatments import imputation
from widecov.runtime.guard import Cost
from widecov.tables.table import Table
from widecov.vocabulary.arrays import PRIOR, ROW_ARRAYS, VARIABLE_ARRAYS

_CALL_OPERATIONS = 3e7  # what a matrix product does while the interpreter sets up one small step
_ALLOCATOR_BYTES = 2**24  # about the most that it keeps, since large arrays go back at once


def handling(n: int, p: int) -> float:
    """Return the operations that one step over n × p values takes besides its arithmetic.

    That is the interpreter's time, and passes over memory, which are slow along a short side.
    """
    return _CALL_OPERATIONS + 5e3 * (n + p) + 500.0 * n * p


def left_with_allocator(cells: int) -> int:
    """Return the bytes that work on arrays of so many cells frees, but the process still holds."""
    return min(8 * 3 * cells, _ALLOCATOR_BYTES)


def holding(tables: Mapping[str, Table]) -> Cost:
    """Return the memory that the tables take."""
    return Cost(memory=sum(table.values.nbytes for table in tables.values()))


def aligning(tables: Mapping[str, Table], regressors: int) -> Cost:
    """Return the cost of matching `points` and `rhs` to a fit with that many regressors."""
    rows = [tables[name] for name in ROW_ARRAYS if name in tables]
    cells = sum(table.values.size * field_of(table.values).parts for table in rows)
    count = sum(table.values.size // table.values.shape[-1] for table in rows)
    return Cost(memory=8 * (3 * cells + 8 * count)) + point_regressors(tables, regressors)


def point_regressors(tables: Mapping[str, Table], regressors: int) -> Cost:
    """Return the memory for encoding the covariates of `points` as `regressors` columns."""
    count = max(tables["points"].values.shape) if "points" in tables else 0
    return Cost(memory=8 * 4 * regressors * count)


def factorising(p: int) -> Cost:
    """Return the cost of factorising one p × p matrix, as losses and some eigenvalues need."""
    return Cost(6.0 * p**3, 8 * 6 * p * p, dense_variables=p)


def knowing(tables: Mapping[str, Table], p: int) -> Cost:
    """Return the cost of checking what is known of p real columns, and of holding it in a fit."""
    cost = Cost(12.0 * p**3, 8 * 6 * p * p, dense_variables=p) if PRIOR in tables else Cost()
    for table in (tables[name] for name in VARIABLE_ARRAYS if name in tables):
        height, width = table.values.shape[0], table.values.shape[1] + len(table.texts)
        # Each column of text may become 64 factors, and each fit decomposes them all.
        columns = min(height, width) + 64 * min(len(table.texts), height)
        cost += Cost(
            500.0 * p * columns * min(columns, p), 200 * height * width + 8 * 8 * p * columns
        )
    return cost


def robust_rescaling(n: int, p: int) -> Cost:
    """Return the cost of `robust`, which rescales n rows of p variables to a common size."""
    one_round = 4.0 * n * p * min(n, p) + 10.0 * min(n, p) ** 3 + 1e4 * n
    return Cost(4 * one_round, 8 * (3 * p + 24) * n)


def scoring_with_gaps(methods: int, n: int, p: int) -> Cost:
    """Return what gaps add to a comparison: imputing each fold, and scoring each row by itself."""
    dense = min(p, marginals.DENSE_VARIABLES)
    one_row = 0.05 * p**3 + 20.0 * p * p if p == dense else 8.0 * p * min(n, p) ** 2
    return Cost(FOLDS * imputation.operations(n, p) + methods * n * one_row, 8 * 4 * dense**2)


def fitting(methods: Sequence[Method], n: int, p: int, *, fits: int = 1, truth: bool) -> Cost:
    """Return the cost of fitting each method `fits` times to n × p values, one after another.

    With a `truth`, it includes factorising that and computing each method's losses.
    """
    prices = [method.price(n, p) for method in methods]
    floats = (4 + 2 * (fits > 1)) * n * p + 12 * min(n, p) ** 2 + min(p, widest_gram(n)) ** 2
    floats += (14 + 32 * (fits > 1)) * n + 60 * p
    floats += 4 * min(n, 20 * p, 600) ** 2  # a block of distances, in the search for replicates
    floats += 2**20 * any(method.uses_folds or method.uses_variable_order for method in methods)
    floats += max(price.dense_matrices * p * p + price.extra_floats for price in prices)
    dense = p if any(price.dense_matrices for price in prices) else 0
    cost = Cost(
        fits * sum(price.operations + price.surcharge for price in prices), 8 * floats, dense
    )
    cost += Cost(memory=left_with_allocator(n * p + 3 * dense**2))
    if truth:
        cost += Cost(len(methods) * factorising(p).operations, 2 * factorising(p).memory, p)
    return cost


def holding_out(
    methods: Sequence[Method], data: Dataset, treating: Cost, *, distances: bool
) -> Cost:
    """Return the cost of refitting every method to folds, and of the `distances` for `p_value`.

    `treating` is the cost of making one Sample. The data and the whole fit are held meanwhile.
    """
    n, p = data.fitted_shape
    scored, cells = scored_rows(n), max(FEW_CELLS) if distances else PROBES
    operations, floats = 0.0, 0
    for price in (method.price(n, p) for method in methods):
        refit, rank = price.refit_operations, price.form_rank
        one_fold = (
            refit + price.surcharge + (treating.operations + 8.0 * (cells + scored) * p * rank)
        )
        operations += _refits(price, distances) * one_fold
        floats = max(floats, (3 * p + 20) * n + 2 * p * rank + 4 * cells * p)
    if data.has_gaps:
        operations += len(methods) * (1 + distances) * scored * 8.0 * p * min(n, p) ** 2
        floats += 3 * min(p, marginals.DENSE_VARIABLES) ** 2
    return Cost(operations, 8 * floats)


def refit_count(methods: Sequence[Method], data: Dataset, *, distances: bool) -> int:
    """Return how many fits `holding_out` makes."""
    prices = (method.price(*data.fitted_shape) for method in methods)
    return sum(_refits(price, distances) for price in prices)


def _refits(price: Price, distances: bool) -> int:
    """Return how many times one method is refitted: in one round, or two for `distances`."""
    return sum(fold_counts(price)[: 1 + distances])


def measuring_errors(methods: Sequence[Method], data: Dataset) -> Cost:
    """Return what the error bars of every method add to the cost of `holding_out`."""
    n, p = data.fitted_shape
    rows = scored_rows(len(data.values))
    operations = sum(
        8.0 * rows * p * (3 * method.price(n, p).form_rank + rows) for method in methods
    )
    return Cost(operations, 8 * rows * p * (5 + 2 * len(methods)))
