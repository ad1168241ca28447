"""The library's calls that keep no model: `estimate`, `estimate_many`, `compare` and `losses`."""

from typing import Any, Unpack, cast

from widecov.calls.batch import Estimates, build_estimates
from widecov.calls.comparison import Comparison, Methods
from widecov.calls.estimate import Estimate, build_estimate
from widecov.calls.python_warnings import without_format
from widecov.calls.signatures import showing_options
from widecov.calls.slices import as_slices
from widecov.estimation import batch, comparison, fit, operations
from widecov.estimation.loss import losses_of
from widecov.library._passing import as_json, as_reply, read_arguments
from widecov.runtime.guard import UNGUARDED
from widecov.runtime.threads import leaving_no_trace
from widecov.typing import BatchOptions, CompareOptions, EstimateOptions, Losses


@showing_options
@leaving_no_trace
def estimate(
    data: Any,
    *,
    truth: Any = None,
    points: Any = None,
    rhs: Any = None,
    **options: Unpack[EstimateOptions],
) -> Estimate:
    """Estimate a positive definite covariance of `data`, and compute outputs from it.

    There may be fewer samples than variables.

    An array may be a numpy array (masked or not), nested lists, a pandas, polars or Arrow frame
    (lazy or not), or the path of a file in any format that the service reads. It may also be an
    xarray `DataArray`, or a `Dataset` of one matrix or of series along one dimension. Labelled
    arrays are matched to `data` by name, and pandas `sample_weights` or `covariates` by index.

    Args:
        data: n × p, one row for each sample.
        truth: p × p, the true covariance. The result then has the estimate's `losses`.
        points: k × p, the rows to score, whiten or fill. NaN is a gap.
        rhs: k × p, the right-hand sides of the outputs `solution` and `product`.
        **options: Those of `POST /v1/estimate`. Start with `method`, for which "blend" suits most
            real data, and `outputs`, which says what to compute.

    Returns:
        An `Estimate`, with each output as an attribute. Read its `warnings` too.

    Raises:
        WidecovError: The input cannot be used; `code` says why, as the service's would.

    Example:
        >>> import numpy, widecov
        >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
        >>> widecov.estimate(data, method="oas").precision.shape
        (50, 50)
    """
    arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
    tables, parsed = read_arguments(operations.ESTIMATE, arrays, without_format(options))
    return build_estimate(as_reply(fit.estimate(tables, parsed, UNGUARDED)), arrays)


@showing_options
@leaving_no_trace
def estimate_many(
    data: Any,
    *,
    truth: Any = None,
    points: Any = None,
    rhs: Any = None,
    **options: Unpack[BatchOptions],
) -> Estimates:
    """Estimate a covariance for each slice, window or group of `data`, in one call.

    Each slice, window or group is a problem, and gets what `estimate` would give it. One that fails
    has NaN in every output, and its `error` among the `items`.

    A batch that would take more than two seconds starts up to three helper processes, one for each
    further core, and ends them before it returns. Your script needs no `__main__` guard for that.
    `OMP_NUM_THREADS=1` keeps it to one process.

    Args:
        data: b × n × p for b slices, or n × p with `window` or `by`. A 3-D xarray `DataArray` is
            matched by its coordinates, and must be oldest first for `half_life`, returns or
            differences.
        truth: p × p for all the problems, or b × p × p with one for each.
        points: k × p for all the problems, or b × k × p.
        rhs: k × p for all the problems, or b × k × p.
        **options: Those of `estimate`; `window` and `step`, for runs of rows; and `by`, the column
            whose labels group the rows.

    Returns:
        `Estimates`, whose outputs have a leading axis of length b.

    Raises:
        WidecovError: The options, or the input as a whole, cannot be used.

    Example:
        >>> import numpy, widecov
        >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
        >>> widecov.estimate_many(data, window=10, step=5, method="oas").covariance.shape
        (3, 50, 50)
    """
    arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
    tables, parsed = read_arguments(operations.BATCH, *as_slices(arrays, without_format(options)))
    reply = as_reply(batch.estimate_many(tables, parsed, UNGUARDED))
    return build_estimates(reply, arrays, options)


@showing_options
@leaving_no_trace
def compare(
    data: Any,
    methods: Methods | None = None,
    *,
    truth: Any = None,
    **options: Unpack[CompareOptions],
) -> Comparison:
    """Rank methods on `data` by the likelihood of held-out samples.

    Args:
        data: n × p, one row for each sample, in any form that `estimate` takes.
        methods: Names, or dicts such as {"method": "factor", "rank": 3}. The default is every
            method that can run on the data.
        truth: p × p, the true covariance, to get each method's `losses` too.
        **options: Those of `POST /v1/compare`. For a time series, validation="forward" scores
            each block of rows by a fit on earlier rows alone.

    Returns:
        A `Comparison`, which is a dict whose `results` has a row for each method, best first.

    Raises:
        WidecovError: The input cannot be used.

    Example:
        >>> import numpy, widecov
        >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
        >>> [row["rank"] for row in widecov.compare(data, ["oas", "cholesky"])["results"]]
        [1, 2]
    """
    arrays = {"data": data, "truth": truth}
    tables, parsed = read_arguments(operations.COMPARE, arrays, {**options, "methods": methods})
    return Comparison(as_json(comparison.compare(tables, parsed, UNGUARDED)))


@leaving_no_trace
def losses(estimate: Any, truth: Any) -> Losses:
    """Measure how far a covariance `estimate` (p × p) is from the `truth` (p × p).

    Returns:
        The `stein`, `inverse_stein`, `frobenius` and `minimum_variance` losses, by name.

    Raises:
        WidecovError: The matrices do not match, or one is not positive definite.

    Example:
        >>> import numpy, widecov
        >>> round(widecov.losses(2 * numpy.eye(3), numpy.eye(3))["stein"], 3)
        0.921
    """
    tables, parsed = read_arguments(operations.LOSS, {"estimate": estimate, "truth": truth}, {})
    return cast(Losses, dict(losses_of(tables, parsed, UNGUARDED)["losses"]))
