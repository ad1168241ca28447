"""Checking a caller's `prior`, `coordinates` and `exposures`, and matching them to the data."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, add_to_diagonal
from widecov.core.losses import hermitian_part
from widecov.core.samples.axis import Axis
from widecov.core.samples.knowledge import Coordinates, Exposures, Knowledge, Prior
from widecov.errors import UnusableError, quote
from widecov.estimation.inputs import complex_data
from widecov.estimation.inputs.alignment import Alignment, Variables
from widecov.estimation.inputs.by_variable import VariableTable, as_numbers, match_to_variables
from widecov.estimation.inputs.covariate_keys import Cells, as_level_names
from widecov.estimation.inputs.covariates import Columns, Covariate, spelt_alike
from widecov.tables.grids.cells import parse_number
from widecov.tables.table import Table, as_real_values
from widecov.vocabulary.arrays import COORDINATES, EXPOSURES, PRIOR
from widecov.vocabulary.warnings import FitWarning, Notice

_ROUNDING = 1e-5  # a negative eigenvalue of the prior's correlations that needs no mending
_MOST_CORRELATION = 1.05
_LATITUDE = re.compile(r"(.*[\W_]|decimal)?lat(itude)?([\W_].*)?", re.IGNORECASE)
_LONGITUDE = re.compile(r"(.*[\W_]|decimal)?(long?|lng|longitude)([\W_].*)?", re.IGNORECASE)


def read_knowledge(
    tables: Mapping[str, Table], variables: Variables, categorical: Sequence[str]
) -> tuple[Knowledge, list[Notice]]:
    """Return what the `tables` say of the kept variables, and any warnings about reading them.

    `categorical` names the columns of `exposures` whose numbers are the codes of groups.
    """
    prior, coordinates, exposures, notices = None, None, None, list[Notice]()
    if PRIOR in tables:
        alignment = Alignment(variables)
        prior = _checked_prior(*alignment.matrix(tables[PRIOR], PRIOR), variables.kept)
        notices += alignment.notices
    if COORDINATES in tables:
        table = match_to_variables(tables[COORDINATES], COORDINATES, variables)
        coordinates = _coordinates_in(table)
        notices += table.notices
    if EXPOSURES in tables:
        table = match_to_variables(tables[EXPOSURES], EXPOSURES, variables)
        exposures = _exposures_in(table, variables, categorical)
        notices += table.notices
    return Knowledge(prior, coordinates, exposures), notices


def _checked_prior(matrix: NDArray[Any], epsilon: float, variables: Axis) -> Prior:
    """Return a p × p matrix as a prior, or refuse it if it is far from being a covariance.

    Small negative eigenvalues, as rounding or gaps leave, are set to zero. `epsilon` is the
    relative precision in which the matrix arrived.
    """
    variances = np.diagonal(matrix).real.copy()
    if np.any(variances < 0):
        raise _no_covariance(f"the variance of {variables.listing(variances < 0)} is negative")
    if not variances.any():
        raise _no_covariance("its diagonal is zero, as that of distances or of a graph is")
    deviations = np.sqrt(np.where(variances > 0, variances, 1e-16 * variances.max()))
    correlations = (
        hermitian_part(matrix, deviations, PRIOR, epsilon) / deviations / deviations[:, None]
    )
    if np.any(beyond := ~(np.abs(correlations) <= _MOST_CORRELATION)):
        pair = np.isin(np.arange(len(matrix)), np.unravel_index(beyond.argmax(), beyond.shape))
        raise _no_covariance(f"it implies a correlation beyond 1 for {variables.listing(pair)}")
    np.fill_diagonal(correlations, 1)
    try:
        np.linalg.cholesky(add_to_diagonal(correlations.copy(), _ROUNDING))
    except np.linalg.LinAlgError:
        correlations = _without_negative_eigenvalues(correlations)
    return Prior(correlations, variances)


def _without_negative_eigenvalues(correlations: NDArray[Any]) -> NDArray[Any]:
    """Return correlations (p × p) with small negative eigenvalues at zero; refuse large ones."""
    values, vectors = np.linalg.eigh(correlations)
    # Rounding to two decimals leaves about 0.006 √p.
    if -values[0] > max(0.1, 0.015 * np.sqrt(len(values)), 0.01 * values[-1]):
        raise _no_covariance(
            f"its correlations have an eigenvalue of {values[0]:.3g}, which rounding cannot explain"
        )
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    mended = root @ root.conj().T
    return np.asarray((mended + mended.conj().T) / 2)


def _no_covariance(cause: str) -> UnusableError:
    """Return the error for a prior that is far from positive semidefinite, for this `cause`."""
    return UnusableError(
        "not_positive_definite",
        f"`{PRIOR}` may be singular, but must be positive semidefinite, and {cause}. Send a "
        "covariance or a correlation matrix.",
    )


def _coordinates_in(table: VariableTable) -> Coordinates:
    """Return a table's columns of numbers as coordinates, with any latitude and longitude first."""
    latitude, longitude = (_column_named(table.columns, name) for name in (_LATITUDE, _LONGITUDE))
    if latitude is longitude:  # as for a column called "lat/lon"
        latitude = longitude = None
    columns = [(each, as_numbers(cells)) for each, cells in table.columns]
    words = [
        each for each, cells in columns if each not in (latitude, longitude) and _is_words(cells)
    ]
    if len(words) < len(columns):
        table.leave_out(words, "are text")
        columns = [column for column in columns if column[0] not in words]
    if len(table.rows.numbers) > 1 and all(len(set(cells)) == 1 for _, cells in columns):
        raise UnusableError(
            "no_variation", f"`{COORDINATES}` puts every variable at one place. Send their own."
        )
    values = {each: _real_numbers(table, each, cells) for each, cells in columns}
    for column, limit, word in ((latitude, 90, "latitude"), (longitude, 360, "longitude")):
        if column:
            table.refuse(
                np.abs(values[column]) > limit,
                "out_of_range",
                f"has a {word} beyond ±{limit} degrees in column {column}",
                "Check that the two are not swapped; or rename columns that are not in degrees.",
            )
    on_sphere = (
        [values.pop(latitude), _unbroken(values.pop(longitude))] if latitude and longitude else []
    )
    return Coordinates(np.column_stack([*on_sphere, *values.values()]), bool(on_sphere))


def _unbroken(longitudes: Array) -> Array:
    """Return longitudes that rise from the end of their widest gap, however they were counted."""
    turned = (longitudes % 360).round(9)
    ascending = np.unique(turned)
    start = ascending[np.diff(ascending, prepend=ascending[-1] - 360).round(6).argmax()]
    return np.where(turned < start, turned + 360, turned)


def _column_named(columns: Columns, pattern: re.Pattern[str]) -> Covariate | None:
    """Return the column with the shortest name that fits the pattern, if there is one."""
    fitting = [each for each, _ in columns if pattern.fullmatch((each.name or "")[:64])]
    return min(fitting, key=lambda each: len(each.name or ""), default=None)


def _is_words(cells: Cells) -> bool:
    """Tell whether most of a column's cells are text that is no number."""
    if isinstance(cells, np.ndarray):
        return False
    return 2 * sum(parse_number(cell, "point") is None for cell in cells) > len(cells)


def _real_numbers(table: VariableTable, column: Covariate, cells: Cells) -> Array:
    """Return the kept variables' cells of a column as real numbers, or refuse what is none."""
    own = as_numbers(table.kept_cells(column, cells))
    if not isinstance(own, np.ndarray):
        faulty = [parse_number(cell, "point") is None for cell in own]
        fault = f"has text such as {quote(own[faulty.index(True)])} in column {column}"
        table.refuse(faulty, "not_a_number", fault, "Send plain numbers, with signs for S and W.")
    return as_real_values(np.asarray(own), f"`{table.name}`")


def _exposures_in(
    table: VariableTable, variables: Variables, categorical: Sequence[str]
) -> Exposures:
    """Return a table's columns of numbers as loadings, and its columns of text as groups."""
    loadings, groups, useless, p = [], [], list[Covariate](), len(table.order)
    for column, cells in table.columns:
        is_number = isinstance(cells, np.ndarray) and not any(map(column.is_called, categorical))
        count = 0 if is_number else len(set(as_level_names(cells)))
        if len(cells) > 1 and count in (1, len(cells)):
            useless.append(column)
        elif is_number:
            own = np.asarray(table.kept_cells(column, cells))
            loadings.append(complex_data.in_field(variables.field, own, EXPOSURES))
            table.notices.extend(_code_warnings(column, own))
        else:
            words = as_level_names(table.kept_cells(column, cells))
            groups.append(np.unique(words, return_inverse=True)[1])
            table.notices.extend(_spelling_warnings(words))
    if not (loadings or groups):
        raise UnusableError(
            "no_variation",
            f"Column {useless[0]} of `{EXPOSURES}` has a group for every variable, or one group "
            "for all, and so says nothing of which belong together. Send groups such as sectors, "
            "or loadings.",
        )
    table.leave_out(useless, "have a group for every variable, or one group for all")
    return Exposures(np.reshape(loadings, (-1, p)).T, np.reshape(groups, (-1, p)).T.astype(np.intp))


def _spelling_warnings(words: Sequence[str]) -> list[Notice]:
    """Warn if two groups' names differ only in case or punctuation."""
    if not (alike := spelt_alike(dict.fromkeys(words))):
        return []
    message = f"`{EXPOSURES}` has the groups {alike}. If they are one group, spell them alike."
    return [FitWarning.SUSPECTED_FACTOR(message)]


def _code_warnings(column: Covariate, loadings: NDArray[Any]) -> list[Notice]:
    """Warn if a column of loadings holds only a few whole numbers, as the codes of groups do."""
    levels = np.unique(loadings)
    if not (3 <= len(levels) <= len(loadings) / 3 and np.all(levels == np.abs(levels).round())):
        return []
    message = (
        f"Column {column} of `{EXPOSURES}` was taken as a loading. If its numbers stand for "
        f"groups, set categorical={column.name or column.number}."
    )
    return [FitWarning.SUSPECTED_FACTOR(message)]
