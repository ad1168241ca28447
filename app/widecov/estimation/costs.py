"""What fitting will cost, from shapes alone. Nothing here allocates."""

from collections.abc import Mapping, Sequence

from widecov.core import calibration, marginals
from widecov.core.linalg.pivoting import widest_gram
from widecov.core.method import Method
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FOLDS
from widecov.core.treatments import imputation
from widecov.estimation.options.requests import SampleOptions
from widecov.runtime.guard import UNGUARDED, Cost, Guard
from widecov.runtime.threads import is_on_one_thread
from widecov.tables.table import Table
from widecov.vocabulary.arrays import ROW_ARRAYS


def matter(guard: Guard) -> bool:
    """False where no limit and no count of threads depends on them, as for small library calls."""
    return guard is not UNGUARDED or not is_on_one_thread()


def holding(tables: Mapping[str, Table]) -> Cost:
    return Cost(memory=sum(table.values.nbytes for table in tables.values()))


def row_cells(tables: Mapping[str, Table]) -> int:
    rows = [tables[name] for name in ROW_ARRAYS if name in tables]
    return sum(table.values.size * (1 + table.is_complex) for table in rows)


def aligning(tables: Mapping[str, Table], regressors: int) -> Cost:
    return Cost(memory=8 * 3 * row_cells(tables)) + point_regressors(tables, regressors)


def point_regressors(tables: Mapping[str, Table], width: int) -> Cost:
    """`width` is how many regressors the covariates make."""
    cells = width * max(tables["points"].values.shape) if width and "points" in tables else 0
    return Cost(memory=8 * 4 * cells)


def factorising(p: int) -> Cost:
    """Of one p × p matrix, as losses and some eigenvalues need."""
    return Cost(6.0 * p**3, 8 * 6 * p * p, dense_variables=p)


def treating(data: Dataset, options: SampleOptions) -> Cost:
    n, p = data.fitted_shape
    cost = Cost(memory=data.values.nbytes * (options.copies_the_data + 3 * (data.parts - 1)))
    if options.robust:
        cost += evening(n, p)
    if data.sums_to_zero and 2 * n > p:
        cost += evening(n, p)  # about what it takes to set their sum free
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
    prices = [method.price(n, p) for method in methods]
    floats += max(price.dense_matrices * p * p + price.extra_floats for price in prices)
    dense = p if any(price.dense_matrices for price in prices) else 0
    cost = Cost(fits * sum(price.operations for price in prices), 8 * floats, dense)
    if truth:
        cost += factorising(p) + Cost(factorising(p).operations * (len(methods) - 1))
        cost += Cost(memory=factorising(p).memory)
    return cost


def calibrating(method: Method, data: Dataset, options: SampleOptions) -> Cost:
    """The fits to the folds, while the data and the whole fit are held."""
    n, p = data.fitted_shape
    price = method.price(n, p)
    one, rank = price.refit_operations, price.form_rank
    fits, scored = sum(calibration.fold_counts(one)), min(n, calibration.MOST_ROWS)
    one += (
        treating(data, options).operations + 8.0 * (max(calibration.FEW_CELLS) + scored) * p * rank
    )
    gappy = 2 * scored * 8.0 * p * min(n, p) ** 2 * data.has_gaps
    forms = 2 * p * rank + 3 * min(p, marginals.DENSE_VARIABLES) ** 2 * data.has_gaps
    return Cost(fits * one + gappy, 8 * (3 * n * p + forms + 4 * max(calibration.FEW_CELLS) * p))
