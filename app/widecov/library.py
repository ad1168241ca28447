"""The client's calls, run in this process."""

from collections.abc import Sequence
from typing import Any

import orjson

from widecov.calls.arguments import as_parts
from widecov.calls.estimate import Estimate, build_estimate
from widecov.estimation import comparison, fit_and_use
from widecov.estimation.inputs import request_arrays
from widecov.estimation.loss import losses_of
from widecov.estimation.options.requests import Options
from widecov.formats.decoding import decode_parts
from widecov.runtime.guard import UNGUARDED
from widecov.tables.table import Table

__all__ = ["Estimate", "compare", "estimate", "losses"]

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
    tables, parsed = _read(request_arrays.ESTIMATE, arrays, options | {"format": None})
    result = fit_and_use.estimate(tables, parsed, UNGUARDED)
    mean = result.summary.pop("mean")
    return build_estimate({**_as_json(result.summary), "mean": mean, **result.outputs}, arrays)


def compare(
    data: Any, methods: Sequence[str | _Json] | None = None, *, truth: Any = None, **options: Any
) -> _Json:
    """Rank methods on `data` (n × p) by the likelihood of held-out samples.

    The reply's `results` is the table, best first. Options are those of `POST /v1/compare`.
    """
    arrays = {"data": data, "truth": truth}
    tables, parsed = _read(request_arrays.COMPARE, arrays, options | {"methods": methods})
    return _as_json(comparison.compare(tables, parsed, UNGUARDED))


def losses(estimate: Any, truth: Any) -> dict[str, float]:
    """Every loss of the covariance `estimate` (p × p) against `truth` (p × p)."""
    tables, parsed = _read(request_arrays.LOSS, {"estimate": estimate, "truth": truth}, {})
    return dict(losses_of(tables, parsed, UNGUARDED)["losses"])


def _read(
    inputs: request_arrays.Inputs[Options], arrays: _Json, options: _Json
) -> tuple[dict[str, Table], Options]:
    """As the service reads the client's form, so that both agree on every argument."""
    parts, fields = as_parts(arrays, options)
    return inputs.read(lambda reading_for: decode_parts(parts, {}, reading_for), fields, UNGUARDED)


def _as_json(summary: _Json) -> _Json:
    """Plain lists, dicts and numbers, as the client gives them."""
    return dict(orjson.loads(orjson.dumps(summary, option=orjson.OPT_SERIALIZE_NUMPY)))
