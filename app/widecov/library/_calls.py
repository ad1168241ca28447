"""The library's calls that keep no model: `estimate`, `estimate_many`, `compare` and `losses`."""

from collections.abc import Sequence
from typing import Any

from widecov.calls.batch import Estimates, build_estimates
from widecov.calls.estimate import Estimate, build_estimate
from widecov.calls.slices import as_slices
from widecov.estimation import batch, comparison, fit, operations
from widecov.estimation.loss import losses_of
from widecov.library._passing import as_json, as_reply, read_arguments
from widecov.runtime.guard import UNGUARDED

_Json = dict[str, Any]


def estimate(
    data: Any, *, truth: Any = None, points: Any = None, rhs: Any = None, **options: Any
) -> Estimate:
    """Estimate a positive definite covariance of `data`, and compute outputs from it.

    There may be fewer samples than variables. An array may be a numpy array, nested lists, a data
    frame (pandas, polars or Arrow), an xarray object, or the path of a file in any format that the
    service reads. Labelled arrays are matched to `data` by name.

    Args:
        data: n × p, one row for each sample.
        truth: p × p, the true covariance, to get `losses`.
        points: k × p, the rows to score, whiten or fill. NaN is a gap.
        rhs: k × p, the rows that `solution` and `product` apply the matrices to.
        **options: Those of `POST /v1/estimate`, which docs/api.md lists. The commonest are:
            method: "cholesky" by default; "blend" suits most real data.
            outputs: What to compute, such as "correlation", "mahalanobis" or a list of names.
                The default is "covariance" and "precision".
            missing: What to do about gaps: "error" (the default), "drop_samples",
                "drop_variables", "mean" or "impute".
            min_values: A variable with fewer values than this is dropped first.
            transform: "returns", "log_returns", "differences", "log" or "clr", applied first.
            standardize, robust: Whether to even out the variables' scales, and heavy tails.
            half_life: The number of samples over which weight halves; the last weighs most.
            sample_weights, covariates: Arrays, or the names of columns of `data`.
            point_covariates: An array, with the covariates of `points`.
            prior: p × p, a covariance that you partly believe, for "blend" or "ledoit_wolf".
            coordinates, exposures: A row for each variable, for "blend": where it lies, and its
                groups (text) or loadings (numbers).

    Returns:
        An `Estimate`, with each output as an attribute. Read its `warnings` too.

    Raises:
        WidecovError: The input cannot be used; `code` says why, as the service's would.

    Example:
        >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
        >>> widecov.estimate(data, method="oas").precision.shape
        (50, 50)
    """
    arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
    tables, parsed = read_arguments(operations.ESTIMATE, arrays, options | {"format": None})
    return build_estimate(as_reply(fit.estimate(tables, parsed, UNGUARDED)), arrays)


def estimate_many(
    data: Any, *, truth: Any = None, points: Any = None, rhs: Any = None, **options: Any
) -> Estimates:
    """Estimate a covariance for each slice, window or group of `data`, in one call.

    Each of the b problems gets what `estimate` would give it. One that fails has NaN in every
    output, and its `error` among the `items`.

    Args:
        data: b × n × p; or n × p, with `window` or `by`.
        truth: p × p, or b × p × p.
        points: k × p, or b × k × p.
        rhs: k × p, or b × k × p.
        **options: Those of `estimate`, and:
            window: Each run of this many rows is a problem.
            step: The rows from one window's start to the next; 1 by default.
            by: The column whose labels group the rows into problems.

    Returns:
        `Estimates`, whose outputs have a leading axis of length b.

    Raises:
        WidecovError: The options, or the input as a whole, cannot be used.

    Example:
        >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
        >>> widecov.estimate_many(data, window=10, step=5, method="oas").covariance.shape
        (3, 50, 50)
    """
    arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
    tables, parsed = read_arguments(
        operations.BATCH, *as_slices(arrays, options | {"format": None})
    )
    reply = as_reply(batch.estimate_many(tables, parsed, UNGUARDED))
    return build_estimates(reply, arrays, options)


def compare(
    data: Any, methods: Sequence[str | _Json] | None = None, *, truth: Any = None, **options: Any
) -> _Json:
    """Rank methods on `data` by the likelihood of held-out samples.

    Args:
        data: n × p, one row for each sample, in any form that `estimate` takes.
        methods: Names, or dicts such as {"method": "factor", "rank": 3}. The default is every
            method that can run on the data.
        truth: p × p, the true covariance, to get each method's `losses` too.
        **options: Those of `POST /v1/compare`. For a time series, validation="forward" scores
            each block of rows by a fit on earlier rows alone.

    Returns:
        A dict whose `results` has a row for each method, best first, with its `rank`, `method`,
        `log_likelihood` and `stderr`. A method that failed comes last, with its `error`.

    Raises:
        WidecovError: The input cannot be used.

    Example:
        >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
        >>> [row["rank"] for row in widecov.compare(data, ["oas", "cholesky"])["results"]]
        [1, 2]
    """
    arrays = {"data": data, "truth": truth}
    tables, parsed = read_arguments(operations.COMPARE, arrays, options | {"methods": methods})
    return as_json(comparison.compare(tables, parsed, UNGUARDED))


def losses(estimate: Any, truth: Any) -> dict[str, float]:
    """Measure how far a covariance `estimate` (p × p) is from the `truth` (p × p).

    Returns:
        The `stein`, `inverse_stein`, `frobenius` and `minimum_variance` losses, by name.

    Raises:
        WidecovError: The matrices do not match, or one is not positive definite.
    """
    tables, parsed = read_arguments(operations.LOSS, {"estimate": estimate, "truth": truth}, {})
    return dict(losses_of(tables, parsed, UNGUARDED)["losses"])
