"""Warnings about the numbers and the names that were sent, whatever the method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import (
    Array,
    Indices,
    blocks,
    centred_columns,
    column_squares,
    evenly_spaced,
)
from widecov.core.number_fields import REAL
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample
from widecov.core.treatments import short_histories
from widecov.core.treatments.gaps import Fill
from widecov.core.treatments.regression import Design
from widecov.tables.annotations import are_annotation_names
from widecov.tables.names import cached_by_names
from widecov.tables.timeline import are_all_dates, are_all_years
from widecov.vocabulary.warnings import FileWarning, FitWarning, Notice

_FEWEST_LEVELS, _CHECKED_VARIABLES = 10, 64
_FEW_VALUES = 16  # from fewer, one variance in a hundred is under a third of the true one


def looks_like_covariance(data: NDArray[Any]) -> list[Notice]:
    """Warn if the data (n × p) are square and symmetric, as a covariance is."""
    n, p = data.shape
    if n != p or not all(
        np.allclose(data[block], data[:, block].T.conj(), rtol=1e-5, atol=0)
        for block in blocks(n, 16)
    ):
        return []
    message = (
        "`data` is square and symmetric, like a covariance matrix, but its rows were taken as "
        "samples. If it is one, set input=covariance and `n_samples`, or send the observations."
    )
    return [FitWarning.LOOKS_LIKE_COVARIANCE(message)]


LOG_RATIOS = FitWarning.LOG_RATIOS(
    "Log-ratios sum to zero, so the data say nothing of that direction. Its variance here is a "
    "stand-in: that of an average direction, or in wide data what the method gives to any that "
    "the samples miss. `log_det`, the level of `log_likelihood`, and the `solution` or `product` "
    "of a row that does not sum to zero rest on it, and covariances do so a little. Every ratio "
    "shares the sample's mean log, so with few variables, or very unequal variances, amounts that "
    "are independent can show links."
)


def look_like_random_walks(columns: Array) -> NDArray[np.bool_]:
    """Mark the columns (n × p) that are like random walks, by von Neumann's ratio.

    That is the mean squared step over the variance: 2 for independent samples, and about 6 / n for
    a random walk. The result has an entry only for each column that varies and has enough
    neighbouring values.
    """
    steps = columns[1:] - columns[:-1]
    count = len(columns) - np.isnan(steps).sum(axis=0)
    if not (enough := count >= _FEWEST_LEVELS).any():
        return np.zeros(0, dtype=bool)
    if count.min() == len(columns):
        changes = column_squares(steps) / len(steps)
        variances = column_squares(columns - columns.mean(axis=0)) / len(columns)
    else:
        changes, count = np.nanmean(steps[:, enough] ** 2, axis=0), count[enough]
        variances = np.nanvar(columns[:, enough], axis=0)
    return np.asarray((changes < _random_walk_threshold(count) * variances)[variances > 0])


def _random_walk_threshold(count: Any) -> Any:
    """Return the von Neumann ratio below which `count` values seem a random walk."""
    least: Any = min if isinstance(count, int) else np.minimum
    return least(least(30 / count, 1), 2 - 4.4 / count**0.5)


def may_look_like_levels(stack: Array) -> NDArray[np.bool_]:
    """Mark the tables (… × n × p) whose columns may mostly be random walks, erring toward yes.

    It is a quick precheck for `looks_like_levels`.
    """
    n, some = stack.shape[-2], stack[..., evenly_spaced(stack.shape[-1], _CHECKED_VARIABLES)]
    steps = some[..., 1:, :] - some[..., :-1, :]
    bounds = column_squares(centred_columns(some)) * (
        1.01 * _random_walk_threshold(n) * (n - 1) / n
    )
    # Gaps, and variables that never move, count on the side of yes.
    return np.asarray(2 * (column_squares(steps) > bounds).sum(axis=-1) < some.shape[-1])


def looks_like_levels(data: NDArray[Any], design: Design) -> list[Notice]:
    """Warn if most variables of the data (n × p) are like random walks, as prices are."""
    some = np.ascontiguousarray(
        data[:, evenly_spaced(data.shape[1], _CHECKED_VARIABLES)], np.float64
    )
    if len(some) < _FEWEST_LEVELS or (design.is_plain and not may_look_like_levels(some)):
        return []
    wanders = look_like_random_walks(some if design.is_plain else some - design.fitted(some))
    if 2 * np.count_nonzero(wanders) <= len(wanders):
        return []
    message = (
        "Most variables wander from sample to sample as prices do, so their covariance says little "
        "of how they move together. For prices set transform=returns or log_returns; for other "
        "levels, transform=differences."
    )
    return [FitWarning.LOOKS_LIKE_LEVELS(message)]


def few_values(data: Dataset, design: Design, fill: Fill | None) -> list[Notice]:
    """Warn of variables that gaps leave with few values, or none in a level of a covariate.

    It also names the short histories, if their `fill` cannot mend them.
    """
    if not data.has_gaps:
        return []
    seen, said = ~np.isnan(data.values), []
    counts: NDArray[np.intp] = seen.sum(axis=0)
    if (few := (2 * counts < len(seen)) & (counts < _FEW_VALUES + design.columns.shape[1])).any():
        said.append(
            f"These variables have as few as {counts[few].min()} values, so their variances may be "
            f"wrong by a factor of 3 or more: {data.variables.listing(few)}."
        )
    if fill == "mean" and (short := short_histories.are_short(~seen)).any():
        other = "set missing=impute" if data.field is REAL else "drop the samples that lack them"
        said.append(
            f"These variables have values in as few as {counts[short].min():,} of {len(seen):,} "
            f"samples: {data.variables.listing(short)}. missing=mean leaves their correlations far "
            f"too weak, so a portfolio will favour them. Drop them by `min_values`, or {other}."
        )
    found = [FitWarning.FEW_VALUES(" ".join(said))] if said else []
    levels = design.columns[:, np.flatnonzero(np.isin(design.columns, (0, 1)).all(axis=0))]
    lacks = np.asarray((levels.T @ seen == 0) & (levels.sum(axis=0) > 0)[:, None])
    if (unknown := np.asarray(lacks.any(axis=0))).any():
        message = (
            f"These variables have no value in some level of a covariate: "
            f"{data.variables.listing(unknown)}. Its effect on them is not known, so the distances "
            "of points in that level cannot be trusted. `exclude` leaves them out."
        )
        found.append(FitWarning.FEW_VALUES(message))
    return found


def sample_notices(sample: Sample, variables: Axis, degrees: int) -> list[Notice]:
    """Warn of a rank that is lower than it could be, and of constant variables.

    `degrees` is how many degrees of freedom the caller takes the data to have.
    """
    notices = []
    # A sample of next to no weight adds nothing to the rank, through no fault of the data.
    felt = sample.n if sample.weights is None else np.count_nonzero(sample.weights > 1e-8)
    parts, is_exact = sample.parts, sample.dependence and sample.dependence.exact
    possible = degrees if is_exact else felt // parts - sample.centered
    full = min(possible, sample.p // parts - bool(sample.log_ratio_rank))
    if (rank := sample.log_ratio_rank or sample.rank // parts) < full:
        message = (
            f"The data have rank {rank} where {full} was possible: some samples or "
            "variables are constant, repeat, or are combinations of others."
        )
        notices.append(FitWarning.RANK_DEFICIENT(message))
    if np.count_nonzero(sample.constant):
        constant = variables.listing(sample.constant[::parts])
        message = (
            f"These variables are constant: {constant}. The data say "
            "nothing of how they vary; `exclude` leaves them out."
        )
        notices.append(FitWarning.CONSTANT_VARIABLES(message))
    return notices


def suspicious_names(samples: Axis, variables: Axis, name: str) -> list[Notice]:
    """Warn of names that suggest annotations among the data, or dates as variables."""
    found = []
    for axis, role in ((samples, "samples"), (variables, "variables")):
        if axis.names and (suspects := are_annotation_names(axis.names)).any():
            message = (
                f"These were taken as {role} of `{name}`, but their names suggest a coordinate, a "
                f"length or a counter: {axis.listing(suspects)}. `exclude` leaves them out."
            )
            found.append(FileWarning.SUSPECTED_ANNOTATION(message))
    if variables.names and _are_dates_or_years(variables.names):
        other = "variables_by_samples" if variables.word == "column" else "samples_by_variables"
        message = (
            f"The variables are named by dates or years, such as {variables.label(-1)}. If each is "
            f"a sample, set layout={other}."
        )
        found.append(FileWarning.DATES_AS_VARIABLES(message))
    return found


@cached_by_names
def _are_dates_or_years(names: Sequence[str]) -> bool:
    return are_all_dates(names) or are_all_years(names)


_SHORTEST_COUNT, _LONGEST_COUNT = 6, 12


def restarting_counters(
    data: Dataset, runs: Sequence[Indices], covariates: Sequence[int]
) -> list[Notice]:
    """Warn of a variable that counts the rows within each problem of a batch.

    The reader leaves out a column that counts all the rows, but not one that starts again. `runs`
    holds each problem's rows, and `covariates` the numbers of the columns that are allowed to
    count.
    """
    counts = np.zeros(data.values.shape[1], dtype=bool)
    for rows in runs:
        steps = np.diff(data.values[np.sort(rows)[:_LONGEST_COUNT]] * 1.0, axis=0)
        counts |= (steps == 1).all(axis=0) & (len(rows) >= _SHORTEST_COUNT)
    counts &= ~np.isin(data.variables.numbers, covariates)
    if not counts.any():
        return []
    message = (
        f"These count the rows of a problem, but were taken as variables: "
        f"{data.variables.listing(counts)}. `exclude` leaves them out, and index=false "
        "silences this."
    )
    return [FileWarning.SUSPECTED_INDEX(message)]
