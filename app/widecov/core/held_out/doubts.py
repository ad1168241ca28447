"""Signs that held-out rows cannot stand for new ones, each as the words of a warning.

In a series, a held-out row's neighbours would make it look too usual. So as far as the rows'
correlation stays above 0.05, the rows beside a fold do not train either, up to an eighth of them on
each side. A correlation that is still above 0.2 there is warned of.

So is a drift, where the rows with the last tenth or fifth of the weight lie further out than the
others in over three quarters of the pairs, and 2.6 standard errors beyond chance.
"""

from collections.abc import Sequence

import numpy as np

from widecov.core.estimators.cholesky import Cholesky
from widecov.core.held_out.folds import Scores
from widecov.core.held_out.unseen import QuietVariables
from widecov.core.linalg import Array, Indices, row_squares
from widecov.core.method import Method
from widecov.core.samples.dataset import Dataset, effective_count
from widecov.core.treatments.regression import Design
from widecov.core.treatments.sketch import Sketch, spread_columns

# Correlation along the rows, as in a series.
_COLUMNS, _ROWS = 256, 2000  # the most from which that correlation is measured
_NOTABLE_CORRELATION = 0.1  # takes a hundredth off a held-out row's distance
_STRONG_CORRELATION = 0.2
_MOST_APART = 0.125  # of the rows, on each side of a fold

# Drift.
_LATEST_SHARES, _FEWEST_LATEST = (0.1, 0.2), 4
_DRIFTED = 0.75  # the chance that a late row lies further out than an early one
_BEYOND_CHANCE = 2.6  # standard errors, which rows in random order pass in one fit of a hundred

_FEWEST_HELD_OUT = 15  # values of a variable that has gaps in most rows
_NEARLY_SQUARE = (0.9, 1.25)  # n / p, where the least eigenvalue of the fit or its folds nears 0


def rows_apart(values: Array, design: Design) -> tuple[int, float]:
    """Return how many rows beside a fold to keep out of training, for their serial correlation.

    The second result is the correlation that is left beyond those rows if it is strong, or else 0.
    """
    some = np.arange(len(values))[-_ROWS:]
    rows = Sketch.of(values[-_ROWS:, spread_columns(values, _COLUMNS)], design.only(some)).rows
    rows /= np.sqrt(row_squares(rows) + 1e-300)[:, None]
    most = int(_MOST_APART * len(rows))
    cosines = np.einsum("ij,ij->i", rows[1:], rows[:-1])
    first = float(cosines.mean())
    first = min(first + design.center * (1 + 3 * first) / len(rows), 1)  # centring takes this away
    if first < max(_NOTABLE_CORRELATION, 2 * cosines.std() / np.sqrt(len(cosines))):
        return 0, 0.0
    correlation = first
    # A short series understates its later correlations, so none counts as below an AR(1)'s.
    for lag in range(2, most + 2):
        measured = float(np.einsum("ij,ij->", rows[lag:], rows[:-lag])) / (len(rows) - lag)
        if (correlation := max(measured, first**lag)) < _NOTABLE_CORRELATION / 2:
            return lag - 1, 0.0
    return most, correlation if correlation > _STRONG_CORRELATION else 0.0


def about_correlation(apart: int, correlation: float) -> str | None:
    """Return the doubt that a strong `correlation` is left beyond `apart` rows, if there is one."""
    if not correlation:
        return None
    return (
        f"Rows that are {apart + 1} apart still have a correlation of {correlation:.2f}, as in "
        "a slow series or rows sorted by group, so no held-out row is quite new. Use a longer "
        "series, `transform`, or `covariates` for the groups."
    )


def about_drift(folds: Sequence[Scores]) -> str | None:
    """Return the doubt that the samples drift, if the latest were held out further than the rest.

    It is Mann and Whitney's test of the last tenth of the weight, and of the last fifth.
    """
    order = np.argsort(np.concatenate([fold.numbers for fold in folds]))
    distances = np.concatenate([fold.distances for fold in folds])[order]
    weights = np.concatenate([fold.weights for fold in folds])[order]
    from_the_end = np.cumsum(weights[::-1]) / weights.sum()
    for share in _LATEST_SHARES:
        count = max(int(np.searchsorted(from_the_end, share + 1e-9)), _FEWEST_LATEST)
        if len(weights) < 2 * count:
            continue
        late, early = weights[-count:], weights[:-count]
        rising = np.argsort(distances[:-count])
        nearer = np.searchsorted(distances[rising], distances[-count:])
        further = late @ np.append(0, np.cumsum(early[rising]))[nearer]
        further /= late.sum() * early.sum()  # the chance that a late row lies beyond an early one
        m, n = effective_count(late), effective_count(early)
        by_chance = np.sqrt((m + n + 1) / (12 * m * n))
        if further > max(_DRIFTED, 0.5 + _BEYOND_CHANCE * by_chance):
            return (
                "The samples seem to drift: when they were held out, the last ones lay further out "
                f"than the earlier ones in {further:.0%} of the pairs. New ones may do so too. If "
                "the rows are a series, set a short `half_life` and refit often. If they are "
                "sorted by group, give the groups as `covariates`."
            )
    return None


def about_short_histories(counts: Indices, data: Dataset) -> str | None:
    """Return the doubt that some variables were seldom held out, as their `counts` (p) show."""
    if not (few := (counts < _FEWEST_HELD_OUT) & (2 * counts < counts.max())).any():
        return None
    return (
        f"These variables have too few values to hold out: {data.variables.listing(few)}. Their "
        "errors are mostly taken from the fit itself. `min_values` leaves them out."
    )


def about_quiet_variables(quiet: QuietVariables, data: Dataset) -> str | None:
    """Return the doubt that some quiet variables were given far larger moves than their own."""
    if not len(quiet.tiny):
        return None
    marks = np.isin(np.arange(data.values.shape[1]), quiet.tiny)
    return (
        "These variables have moved only once or twice, and by far less than other such variables: "
        f"{data.variables.listing(marks)}. They were taken to move as far as those in future, "
        "which overstates the errors if their units differ. `exclude` leaves them out."
    )


def about_p_values_of(method: Method, data: Dataset) -> str | None:
    """Return the doubt that this method's distances on these data jump from fit to fit."""
    if not (isinstance(method, Cholesky) and (data.has_gaps or data.covariates is not None)):
        return None
    return (
        "With gaps or covariates in `data`, the distances of `cholesky` differ too much from fit "
        "to fit. Use method=blend."
    )


def about_error_bars_of(method: Method, data: Dataset) -> str | None:
    """Return the doubt that this method's errors on these data jump from fit to fit."""
    share = data.parts * data.effective_samples / data.values.shape[1]
    if method.needs_truth:
        where = ""
    elif isinstance(method, Cholesky) and data.has_gaps:
        where = " with gaps in `data`"
    elif method.has_erratic_scale and _NEARLY_SQUARE[0] <= share <= _NEARLY_SQUARE[1]:
        where = " with about as many samples as variables"
    else:
        return None
    return (
        f"The errors of `{method.name}`{where} differ too much from fit to fit. Use method=blend."
    )


def together(doubts: Sequence[str | None]) -> str | None:
    """Join the texts in `doubts` into one warning, or return None if all are None."""
    return " ".join(filter(None, doubts)) or None
