"""`input=covariance`: checking a covariance sent as the data, and making rows that reproduce it."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import EPS, evenly_spaced
from widecov.core.number_fields import field_of
from widecov.core.samples.dataset import Dataset, check_range
from widecov.errors import UnusableError
from widecov.estimation.options.requests import SampleOptions
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.vocabulary.warnings import FileWarning, FitWarning

# How far a correlation may be moved in silence, and at all. Two decimals move one by about 0.01.
_HARMLESS, _ROUNDING = 1e-5, 0.05
_MOST_DIGITS = 12
_LIKE_A_CORRELATION = 0.05


def equivalent_rows(data: Dataset, options: SampleOptions, guard: Guard) -> Dataset:
    """Turn a sample covariance S into at most p rows X with XᵀX = (degrees of freedom) · S.

    `data` holds S (p × p), with its rows in the order of its columns. The result's
    `summarised_count` is `n_samples`.
    """
    assert options.n_samples
    lost = max(options.ddof or 0, options.center)
    degrees, p = options.n_samples - lost, data.values.shape[1]
    if lost > options.center and degrees < 2:
        raise UnusableError(
            "invalid_option",
            f"`ddof` is {options.ddof}, which leaves too little of {options.n_samples:,} samples.",
        )
    side = p * field_of(data.values).parts
    guard.check(cost := Cost(12.0 * side**3, 8 * 9 * side * p, side))
    guard.claim(cost.memory)
    guard.spend(cost.operations)
    with blas_threads(cost.operations):
        data = _with_both_triangles(data)
        correlation, deviations = _standardised(data)
        blur = 2 * _rounding_error(data.values, deviations)
        root, moved, least = _root(correlation, degrees, data, blur if blur <= _HARMLESS else 0)
        is_coarse = max(least, _HARMLESS) < blur
    said = []
    if moved > _HARMLESS:
        said.append(
            f"No {options.n_samples:,} samples have exactly this matrix, so a near one was used, "
            f"whose correlations differ by up to {moved:.1g}. Unless it was rounded, check "
            "`n_samples`."
        )
    if is_coarse or (said and least == 0):
        said.append(
            "The matrix has so few digits that its smallest eigenvalues are lost in their "
            "rounding, so the precision may be far off. Send more digits."
        )
    data = data.with_notices(FitWarning.ROUNDED_COVARIANCE(" ".join(said))) if said else data
    rows = Dataset.of(root * (deviations * np.sqrt(degrees)), notices=data.notices)
    return replace(rows, variables=data.variables, summarised_count=options.n_samples)


def _with_both_triangles(data: Dataset) -> Dataset:
    """Fill a missing triangle from the other one, and an empty diagonal of correlations."""
    values = data.values.astype(np.result_type(data.values, np.float64))
    is_triangle = data.has_gaps
    values = np.where(np.isnan(values), values.conj().T, values)
    # Papers leave the diagonal empty, or give reliabilities there in brackets, read as negative.
    lacks_ones = is_triangle and len(values) > 1 and not np.any(values.diagonal().real >= 0)
    if lacks_ones and not (np.abs(values) > 1).any():
        np.fill_diagonal(values, 1)
        message = (
            "The diagonal of `data` is empty or in brackets, so the matrix was taken as "
            "correlations, with ones there."
        )
        data = data.with_notices(FileWarning.SUSPECTED_CORRELATIONS(message))
    data = replace(data, values=values)
    if not data.is_finite:
        raise UnusableError(
            "missing_values" if data.has_gaps else "non_finite",
            "input=covariance needs a finite entry for every pair, in one triangle or both, but "
            f"`data` has none at {data.where(~np.isfinite(data.values))}. Fill it in, with ones "
            "on a correlation's diagonal, or leave a variable out with `exclude`.",
        )
    sizes = np.abs(data.values)
    if is_triangle and _LIKE_A_CORRELATION < sizes.max() < 1:
        message = (
            "`data` is one triangle with every entry below 1, and its longest diagonal was taken "
            "as the variances. If it holds correlations, add their diagonal of ones."
        )
        return data.with_notices(FileWarning.SUSPECTED_CORRELATIONS(message))
    return data


def _standardised(data: Dataset) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Return the correlations (p × p) and the standard deviations (p) of a covariance.

    A constant variable gets a row of zeros.
    """
    variances = np.diagonal(data.values).real
    wrong = np.diag(variances < 0) | ((variances == 0) & (data.values != 0))
    if wrong.any():
        raise UnusableError(
            "not_positive_definite",
            "A variance cannot be negative, nor zero beside a covariance that is not, but `data` "
            f"has that at {data.where(wrong)}. Send a covariance or a correlation matrix. A "
            "number in brackets is read as negative.",
        )
    if not variances.any():
        raise UnusableError("no_variation", "Every variance in `data` is zero.")
    deviations = np.sqrt(variances)
    check_range(data.values, deviations)
    units = np.where(variances > 0, deviations, 1)
    correlation = data.values / units / units[:, None]
    if (uneven := ~(np.abs(correlation - correlation.conj().T) <= _ROUNDING / 4)).any():
        raise UnusableError(
            "not_symmetric",
            "input=covariance needs a symmetric or Hermitian matrix, but `data` differs from its "
            f"mirror image at {data.where(uneven)}. Send both triangles, or leave one empty.",
        )
    return correlation, deviations


def _root(
    correlation: NDArray[Any], degrees: int, data: Dataset, blur: float
) -> tuple[NDArray[Any], float, float]:
    """Find at most `degrees` rows whose cross-products are the correlations.

    Returns the rows, the largest error in a correlation, and the least eigenvalue that was kept. An
    eigenvalue within `blur` of zero counts as zero.
    """
    p, epsilon = len(correlation), float(np.max(EPS if data.epsilon is None else data.epsilon))
    if (beyond := np.abs(correlation) > 1 + _ROUNDING).any():
        raise _impossible(f"has a correlation beyond 1 at {data.where(beyond)}")
    values, vectors = np.linalg.eigh((correlation + correlation.conj().T) / 2)
    # Rounding scatters the null eigenvalues to both sides of zero.
    noise = max(16 * EPS * values[-1], epsilon * p**0.5, -2 * values[0], blur)
    rank = max(int(np.count_nonzero(values > noise)), 1)
    kept = np.where(np.arange(p) < rank, values[::-1], 0)[:degrees]
    root = vectors.T[::-1][:degrees] * np.sqrt(kept)[:, None]
    root /= np.maximum(np.linalg.norm(root, axis=0), EPS)
    root[:, np.diagonal(correlation) == 0] = 0
    if (moved := float(np.abs(root.T @ root.conj() - correlation).max())) <= _ROUNDING:
        return root, moved, float(kept[: np.count_nonzero(np.diagonal(correlation))].min())
    if rank > degrees:
        raise UnusableError(
            "invalid_option",
            f"`data` has rank {rank:,}, but `n_samples` leaves {degrees:,} degrees of freedom. "
            "Give the true number of rows. A matrix that was shrunk already needs no estimate.",
        )
    raise _impossible(f"has correlations with the eigenvalue {values[0]:.2g}")


def _rounding_error(matrix: NDArray[Any], deviations: NDArray[np.float64]) -> float:
    """Estimate how far rounding a covariance's digits moved an eigenvalue of its correlations.

    Numbers with under two decimals, or two significant digits, are taken to be meant exactly.
    """
    rows, units = evenly_spaced(len(matrix), 16), np.where(deviations > 0, deviations, np.inf)
    some, errors = matrix[rows].real, [0.0]
    is_rounded = (some != 0) & (some != 1)  # as a correlation's diagonal is not
    decades = 10 ** np.floor(np.log10(np.abs(some), where=is_rounded, out=np.zeros(some.shape)))
    for leading in (np.ones(some.shape), 10 * decades):
        for digits in range(_MOST_DIGITS + 1):
            steps = leading / 10**digits
            if np.allclose(counts := some * is_rounded / steps, counts.round(), 1e-14, 0):
                cells = steps * is_rounded / units / units[rows, None] / 12**0.5
                errors.append(2 * float(np.linalg.norm(cells, axis=1).max()) * (digits >= 2))
                break
    return max(errors)


def _impossible(fault: str) -> UnusableError:
    """Return the error for a matrix that is no samples' covariance, because of `fault`."""
    return UnusableError(
        "not_positive_definite",
        f"No samples have this covariance: `data` {fault}. If it was rounded, send more digits. "
        "If it was made pair by pair from rows with gaps, send those rows, with missing=impute.",
    )
