"""Warnings about the numbers that were sent, whatever the method."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import blocks
from widecov.core.samples.axis import Axis
from widecov.core.samples.sample import Sample
from widecov.vocabulary.warnings import FitWarning, Notice

_FEWEST_LEVELS = 10


def looks_like_covariance(data: NDArray[Any]) -> list[Notice]:
    n, p = data.shape
    if n != p or not all(
        np.allclose(data[block], data[:, block].T, rtol=1e-5, atol=0) for block in blocks(n, 16)
    ):
        return []
    message = (
        "`data` is square and symmetric, like a covariance matrix, but its rows were taken as "
        "samples. Send the observations themselves."
    )
    return [FitWarning.LOOKS_LIKE_COVARIANCE(message)]


def looks_like_levels(data: NDArray[Any], transform: str) -> list[Notice]:
    """By von Neumann's ratio: 2 for independent samples, and about 6 / n for a random walk."""
    n, p = data.shape
    if n < _FEWEST_LEVELS or transform != "none":
        return []
    some = data[:, :: -(-p // 64)].astype(np.float64)
    count = 1 + np.count_nonzero(~np.isnan(np.diff(some, axis=0)), axis=0)
    some, count = some[:, count >= _FEWEST_LEVELS], count[count >= _FEWEST_LEVELS]
    changes, variances = np.nanmean(np.diff(some, axis=0) ** 2, axis=0), np.nanvar(some, axis=0)
    wanders = changes < np.minimum(np.minimum(30 / count, 1), 2 - 4.4 / np.sqrt(count)) * variances
    if 2 * np.count_nonzero(wanders) <= np.count_nonzero(variances):
        return []
    message = (
        "Most variables wander from sample to sample as prices do, so their covariance says little "
        "of how they move together. For prices set transform=returns or log_returns; for other "
        "levels, transform=differences."
    )
    return [FitWarning.LOOKS_LIKE_LEVELS(message)]


def sample_notices(sample: Sample, variables: Axis, degrees: int) -> list[Notice]:
    """`degrees` is how many degrees of freedom the caller takes the data to have."""
    notices = []
    # A sample of next to no weight adds nothing to the rank, through no fault of the data.
    felt = sample.n if sample.weights is None else np.count_nonzero(sample.weights > 1e-8)
    possible = degrees if sample.links and sample.links.exact else felt - sample.centered
    if sample.rank < (full := min(possible, sample.p)):
        message = (
            f"The data have rank {sample.rank} where {full} was possible: some samples or "
            "variables are constant, repeat, or are combinations of others."
        )
        notices.append(FitWarning.RANK_DEFICIENT(message))
    if sample.constant.any():
        message = (
            f"These variables are constant: {variables.several(sample.constant)}. The data say "
            "nothing of how they vary; `exclude` leaves them out."
        )
        notices.append(FitWarning.CONSTANT_VARIABLES(message))
    return notices
