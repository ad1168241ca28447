"""Figures and warnings that say how far an estimate can be trusted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.forms import Form
from widecov.core.linalg import Array, blocks
from widecov.core.sample import Sample
from widecov.errors import Notice
from widecov.estimation.outputs import require_finite_result
from widecov.tables.naming import Axis

_LARGEST = float(np.finfo(np.float64).max)
_ILL_CONDITIONED = 1e10
_TWIN_DISTANCE = 0.01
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
    return [Notice("looks_like_covariance", message)]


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
    return [Notice("looks_like_levels", message)]


def sample_notices(sample: Sample, samples: Axis, variables: Axis) -> list[Notice]:
    notices = []
    # A sample of next to no weight adds nothing to the rank, through no fault of the data.
    felt = sample.n if sample.weights is None else np.count_nonzero(sample.weights > 1e-8)
    if sample.rank < (full := min(felt - sample.centered, sample.p)):
        message = (
            f"The data have rank {sample.rank} where {full} was possible: some samples or "
            "variables are constant, repeat, or are combinations of others."
        )
        notices.append(Notice("rank_deficient", message))
    if sample.constant.any():
        message = (
            f"These variables are constant: {variables.several(sample.constant)}. The data say "
            "nothing of how they vary; `exclude` leaves them out."
        )
        notices.append(Notice("constant_variables", message))
    if sample.n <= sample.p and sample.weights is None and (twins := _closest_twins(sample)):
        message = (
            f"The samples in {samples.one(twins[0])} and {samples.one(twins[1])} nearly coincide, "
            "which makes some methods far too confident. Remove one, or use method=blend."
        )
        notices.append(Notice("near_duplicate_samples", message))
    return notices


def _closest_twins(sample: Sample) -> tuple[int, int] | None:
    # Distances over a few variables are lower bounds, and the median square is at most twice the
    # mean, so a few variables usually show that there are no twins.
    too_far = _TWIN_DISTANCE**2 * 4 * sample.variances.sum() * sample.m / (sample.n - 1)
    gram, start, step = np.zeros((sample.n, sample.n)), 0, max(32, sample.p // 100)
    while start < sample.p:
        part = sample.values[:, start : start + step]
        part = part if sample.centered else part - part[0]  # an offset would drown the distances
        gram += part @ part.T
        squares = np.diagonal(gram) + np.diagonal(gram)[:, None] - 2 * gram
        np.fill_diagonal(squares, np.inf)
        if squares.min() > too_far:
            return None
        start, step = start + step, max(step, sample.p // 8)
    pairs = squares[np.triu_indices(sample.n, 1)]
    if pairs.min() > _TWIN_DISTANCE**2 * max(np.median(pairs), 1e-10 * pairs.max()):
        return None
    first, second = sorted(divmod(int(squares.argmin()), sample.n))
    return first, second


def figures(form: Form, diagonal: Array, sample: Sample) -> tuple[dict[str, float], float]:
    """A reply's `diagnostics`, and the condition number at unit diagonal."""
    require_finite_result("trace", diagonal.sum())
    plain, scaled = _conditioning(form, diagonal)
    summary = {"rank": sample.rank, "log_det": form.log_det(), "trace": float(diagonal.sum())}
    return {**summary, "condition_number": min(plain, _LARGEST)}, min(scaled, _LARGEST)


def _conditioning(form: Form, diagonal: Array) -> tuple[float, float]:
    """The condition number, and the same at unit diagonal (or a bound, where that is harmless)."""
    plain = form.condition_number()
    # Estimates run low by up to a factor of 2; van der Sluis bounds the scaled figure by p times.
    bound = 2 * plain * min(form.size, float(diagonal.max() / diagonal.min()))
    if bound < _ILL_CONDITIONED:
        return plain, bound
    return plain, form.condition_number(1 / np.sqrt(diagonal))


def ill_conditioned(scaled_condition: float) -> list[Notice]:
    if scaled_condition <= _ILL_CONDITIONED:
        return []
    message = (
        f"At unit diagonal the condition number is about {scaled_condition:.0e}, so the "
        "precision magnifies noise and rounding. Try method=blend."
    )
    return [Notice("ill_conditioned", message)]
