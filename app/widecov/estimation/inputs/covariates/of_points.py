"""The covariates of `points`, matched to those of the fit."""

from collections.abc import Sequence

import numpy as np

from widecov.core.linalg import Array
from widecov.errors import UnusableError, listing
from widecov.estimation.inputs.covariates.columns import (
    Covariate,
    are_lacking,
    as_real,
    columns_of,
    upright,
)
from widecov.tables.table import POINT_COVARIATES, Table


def regressors_of(
    covariates: Sequence[Covariate],
    table: Table,
    array: str,
    count: int,
    markers: Sequence[float],
    sent: int,
) -> Array:
    """The regressors of `count` points, from `point_covariates` or from `points` itself.

    `sent` is how many columns of numbers `data` had.
    """
    if array == POINT_COVARIATES:
        table = upright(table, count, 0, array)
    columns, parts = columns_of(table, markers), []
    by_name = all(each.name for each in covariates) and any(own.name for own, _ in columns)
    by_place = array == POINT_COVARIATES and len(columns) == len(covariates)
    by_number = array != POINT_COVARIATES and table.values.shape[1] == sent
    for place, each in enumerate(covariates):
        if by_name:
            found = [c for own, c in columns if own.is_named(each.name)]
        elif by_place:
            found = [columns[place][1]]
        else:
            found = [
                c for own, c in columns if by_number and each.in_data and own.number == each.number
            ]
        if len(found) != 1:
            raise UnusableError(
                "missing_array",
                f"The fit removed the effect of {listing(covariates)}, so each point needs "
                f"{'these' if covariates[1:] else 'this'} too, and `{array}` lacks {each}. Give "
                "`points` such columns by name, or send just those as `point_covariates`.",
            )
        if (lacking := np.flatnonzero(are_lacking(found[0]))).size:
            raise UnusableError(
                "missing_values",
                f"The covariate {each} has no finite value for point {lacking[0] + 1}. Fill it in.",
            )
        parts.append(each.regressors(as_real(found[0]), array))
    return np.hstack(parts)
