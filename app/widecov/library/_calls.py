"""The calls that keep nothing."""

from collections.abc import Sequence
from typing import Any

from widecov.calls.batch import Estimates, build_estimates
from widecov.calls.estimate import Estimate, build_estimate
from widecov.calls.slices import as_slices
from widecov.estimation import batch, comparison, fit, operations
from widecov.estimation.loss import losses_of
from widecov.library._passing import as_json, as_reply, read
from widecov.runtime.guard import UNGUARDED

_Json = dict[str, Any]


def estimate(
    data: Any, *, truth: Any = None, points: Any = None, rhs: Any = None, **options: Any
) -> Estimate:
    """A positive definite covariance for `data`, and whatever follows from it.

    An array may be a numpy array, nested lists, a data frame (pandas, polars or Arrow), or the
    path of a file in any format that the service reads.

    Args:
        data: n × p, one row for each sample.
        truth: p × p, the true covariance, to get `losses`.
        points: k × p, the rows to score, whiten or fill. NaN is a gap.
        rhs: k × p, the rows that `solution` and `product` apply the matrices to.
        **options: Those of `POST /v1/estimate`, such as `method` and `outputs`. `sample_weights`
            and `covariates` may name columns or be arrays, and `point_covariates` is an array.

    Raises:
        WidecovError: The input cannot be used; `code` says why, as the service's would.
    """
    arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
    tables, parsed = read(operations.ESTIMATE, arrays, options | {"format": None})
    return build_estimate(as_reply(fit.estimate(tables, parsed, UNGUARDED)), arrays)


def estimate_many(
    data: Any, *, truth: Any = None, points: Any = None, rhs: Any = None, **options: Any
) -> Estimates:
    """What `estimate` would give for each of b problems, with a leading axis of length b.

    A problem that fails has NaN in every output, and its `error` among the `items`.

    Args:
        data: b × n × p; or n × p, with `window` or `by`.
        truth: p × p, or b × p × p.
        points: k × p, or b × k × p.
        rhs: k × p, or b × k × p.
        **options: Those of `estimate`; `window` and `step`, for runs of rows; and `by`, the column
            whose labels group the rows.

    Raises:
        WidecovError: The options, or the input as a whole, cannot be used.
    """
    arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
    tables, parsed = read(operations.BATCH, *as_slices(arrays, options | {"format": None}))
    reply = as_reply(batch.estimate_many(tables, parsed, UNGUARDED))
    return build_estimates(reply, arrays, options)


def compare(
    data: Any, methods: Sequence[str | _Json] | None = None, *, truth: Any = None, **options: Any
) -> _Json:
    """Rank methods on `data` (n × p) by the likelihood of held-out samples.

    The reply's `results` is the table, best first. Options are those of `POST /v1/compare`.
    """
    arrays = {"data": data, "truth": truth}
    tables, parsed = read(operations.COMPARE, arrays, options | {"methods": methods})
    return as_json(comparison.compare(tables, parsed, UNGUARDED))


def losses(estimate: Any, truth: Any) -> dict[str, float]:
    """Every loss of the covariance `estimate` (p × p) against `truth` (p × p)."""
    tables, parsed = read(operations.LOSS, {"estimate": estimate, "truth": truth}, {})
    return dict(losses_of(tables, parsed, UNGUARDED)["losses"])
