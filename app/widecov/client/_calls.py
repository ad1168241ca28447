"""The client's API calls, written once as coroutines for the blocking and the async client."""

import uuid
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar, Unpack, cast
from urllib.parse import quote, urlencode

from widecov.calls.batch import Estimates, build_estimates
from widecov.calls.comparison import Comparison, Methods
from widecov.calls.estimate import Estimate, build_estimate
from widecov.calls.models import Target, write_atomically
from widecov.calls.python_warnings import without_format
from widecov.calls.signatures import showing_options
from widecov.calls.slices import as_slices
from widecov.client._errors import InputError, NotFittedError, NotFoundError
from widecov.client._jobs import OUTAGE_SECONDS, JobCalls
from widecov.client._wire import Wire, as_form, from_npz
from widecov.typing import (
    BatchOptions,
    CompareOptions,
    EstimateOptions,
    FitOptions,
    Losses,
)

_LONGEST_QUERY = 2000  # characters, which every proxy allows

_Json = dict[str, Any]
_Options = Mapping[str, Any]
Handle = TypeVar("Handle")


def _model_path(model_id: str) -> str:
    """Return a model's URL path. Dots are escaped too, since ".." would lead to another route."""
    if not (model_id := str(model_id)) or "/" in model_id:
        raise InputError(422, "invalid_name", "A model's name or id cannot be empty, or hold a /.")
    return "/v1/models/" + quote(model_id, safe="").replace(".", "%2E")


def _conditions(if_match: str | None, if_none_match: str | None = None) -> dict[str, str]:
    """Return the headers for those conditions on a model's ETag that are given."""
    given = {"If-Match": if_match, "If-None-Match": if_none_match}
    return {header: str(tag).strip() for header, tag in given.items() if tag is not None}


class Calls(JobCalls, Generic[Handle]):
    """The calls that `AsyncClient` inherits and `Client` wraps. `Handle` is their model class."""

    def __init__(
        self, wire: Wire, handle: Callable[["Calls[Any]", _Json, str | None], Handle]
    ) -> None:
        """Send through `wire`, and make each model from its fields by calling `handle`."""
        self._wire, self._handle = wire, handle

    @showing_options
    async def estimate(
        self,
        /,
        data: Any,
        *,
        truth: Any = None,
        points: Any = None,
        rhs: Any = None,
        **options: Unpack[EstimateOptions],
    ) -> Estimate:
        """Estimate a positive definite covariance of `data`, and compute outputs from it.

        Args:
            data: n × p, one row for each sample.
            truth: p × p, the true covariance. The result then has the estimate's `losses`.
            points: k × p, the rows to score, whiten or fill. NaN is a gap.
            rhs: k × p, the right-hand sides of the outputs `solution` and `product`.
            **options: Those of `POST /v1/estimate`, such as `method` and `outputs`.

        Returns:
            An `Estimate`, with each output as an attribute. Read its `warnings` too.

        Raises:
            ClientError: The server refused the request, or did not answer.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> client.estimate(data, method="qis", outputs="precision")
            <Estimate: qis, 20 x 50; precision>
        """
        arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
        return build_estimate(await self._request_arrays("/v1/estimate", arrays, options), arrays)

    @showing_options
    async def estimate_many(
        self,
        /,
        data: Any,
        *,
        truth: Any = None,
        points: Any = None,
        rhs: Any = None,
        **options: Unpack[BatchOptions],
    ) -> Estimates:
        """Estimate a covariance for each slice, window or group of `data`, in one request.

        Args:
            data: b × n × p for b slices, or n × p with `window` or `by`.
            truth: p × p for all the problems, or b × p × p with one for each.
            points: k × p for all the problems, or b × k × p.
            rhs: k × p for all the problems, or b × k × p.
            **options: Those of `estimate`; `window` and `step`, for runs of rows; and `by`, the
                column whose labels group the rows.

        Returns:
            `Estimates`, whose outputs have a leading axis of length b. A problem that fails has
            NaN in every output, and its `error` among the `items`.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> client.estimate_many(data, window=10, step=5, method="qis", outputs="variances")
            <Estimates: qis, 3 problems of 50 variables; variances>
        """
        arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
        reply = await self._request_arrays("/v1/batch", *as_slices(arrays, {**options}))
        return build_estimates(reply, arrays, options)

    async def _request_arrays(
        self, path: str, arrays: _Json, options: _Options, headers: _Json | None = None
    ) -> _Json:
        """Send arrays and options to `path`, and return the decoded npz reply."""
        options = without_format(options) | {"format": "npz"}
        form = await self._wire.run_off_loop(as_form, arrays, options)
        # Early servers take a model's options without arrays only in a URL, which must be short.
        is_bare = not form["files"] and path.endswith("/outputs")
        is_short = is_bare and len(urlencode(form["data"])) <= _LONGEST_QUERY
        verb, form = ("GET", {"params": form["data"]}) if is_short else ("POST", form)
        reply = await self._wire.request(verb, path, headers=headers, **form)
        return await self._wire.run_off_loop(from_npz, reply)

    async def losses(self, estimate: Any, truth: Any) -> Losses:
        """Measure how far a covariance `estimate` (p × p) is from the `truth` (p × p).

        Returns the `stein`, `inverse_stein`, `frobenius` and `minimum_variance` losses, by name.

        Example:
            >>> losses = client.losses([[2, 0], [0, 2]], [[1, 0], [0, 1]])
            >>> round(losses["stein"], 3)
            0.614
        """
        form = await self._wire.run_off_loop(as_form, {"estimate": estimate, "truth": truth}, {})
        return cast(Losses, (await self._wire.json("POST", "/v1/loss", **form))["losses"])

    @showing_options
    async def compare(
        self,
        /,
        data: Any,
        methods: Methods | None = None,
        *,
        truth: Any = None,
        **options: Unpack[CompareOptions],
    ) -> Comparison:
        """Rank methods on `data` by the likelihood of held-out samples.

        Args:
            data: n × p, one row for each sample.
            methods: Names, or dicts such as {"method": "factor", "rank": 3}. The default is every
                method that can run on the data.
            truth: p × p, the true covariance, to get each method's `losses` too.
            **options: Those of `POST /v1/compare`, such as `validation`.

        Returns:
            A `Comparison`, which is a dict whose `results` has a row for each method, best first.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> client.compare(data, ["cholesky", "oas"])
            <Comparison: 20 x 50; best first: oas (-1.433), cholesky (-13.17)>
        """
        arrays = {"data": data, "truth": truth}
        form = await self._wire.run_off_loop(as_form, arrays, {**options, "methods": methods})
        return Comparison(await self._wire.json("POST", "/v1/compare", **form))

    @showing_options
    async def fit(
        self,
        /,
        data: Any,
        *,
        truth: Any = None,
        name: str | None = None,
        wait: bool = True,
        idempotency_key: str | None = None,
        if_match: str | None = None,
        if_none_match: str | None = None,
        **options: Unpack[FitOptions],
    ) -> Handle:
        """Fit a model to `data`, which the server keeps, and return the model.

        Args:
            data: n × p, one row for each sample.
            truth: p × p, the true covariance. The result then has the estimate's `losses`.
            name: A name to keep it under. Once the new fit succeeds, it replaces the old one.
            wait: Whether to wait for the fit. If not, the model may still be queued.
            idempotency_key: A repeat of the call with the same key gets the first call's model.
            if_match: A model's `etag`. The `name` is refitted only if nobody has done so since.
            if_none_match: "*", to fit only if there is no model of that `name`.
            **options: Those of `POST /v1/models`, such as `method`.

        Returns:
            The stored `Model`. Call its `outputs` to use it.

        Raises:
            JobFailedError: The fit that was waited for failed.
            PreconditionError: `if_match` or `if_none_match` did not hold.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> client.fit(data, method="qis", name="desk-a")
            <Model desk-a: qis, 20 x 50; succeeded>
        """
        if (headers := _conditions(if_match, if_none_match)) and name is None:
            detail = "`if_match` and `if_none_match` are conditions on a `name`. Give one."
            raise InputError(422, "invalid_option", detail)
        headers["Idempotency-Key"] = idempotency_key or uuid.uuid4().hex
        headers["Prefer"] = f"wait={min(10, (self._wire.timeout or 20) / 2) if wait else 0:.0f}"
        form = await self._wire.run_off_loop(as_form, {"data": data, "truth": truth}, {**options})
        route = ("POST", "/v1/models") if name is None else ("PUT", _model_path(name))
        fields = await self._wire.json(*route, headers=headers, **form)
        if wait and fields["status"] != "succeeded":
            try:
                fields = await self._fitted(fields, None, OUTAGE_SECONDS)
            except NotFoundError:
                detail = f"This fit was accepted, but {name or 'it'} was deleted before it ended."
                raise NotFittedError(409, "model_deleted", detail) from None
        return self._handle(self, fields, name)

    async def model(self, model_id: str) -> Handle:
        """Fetch a stored model by its id or its name.

        A model that is fetched by name computes its `outputs` from the name's latest fit, while its
        attributes stay those of the fit that was fetched. Give a `fit_id` to keep to one fit.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = client.fit(data, method="qis", name="desk-a")
            >>> client.model("desk-a")
            <Model desk-a: qis, 20 x 50; succeeded>
        """
        return self._handle(self, await self._wire.json("GET", _model_path(model_id)), model_id)

    async def models(self) -> list[Handle]:
        """List the stored models, newest first, each with a few fields. `model` gets the rest.

        Example:
            >>> import numpy
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> model = client.fit(data, method="qis", name="desk-a")
            >>> models = client.models()
            >>> "desk-a" in [each.id for each in models]
            True
        """
        found: list[_Json] = []
        while True:
            page = await self._wire.json(
                "GET", "/v1/models", params={"limit": 100, "offset": len(found)}
            )
            found += page["items"]
            if not page["next"]:
                return [self._handle(self, fields, None) for fields in found]

    async def _outputs(
        self, model_id: str, outputs: Any, points: Any, rhs: Any, minimal: bool, options: _Options
    ) -> Estimate:
        """Ask the server for outputs of a stored model, and return them as an `Estimate`."""
        arrays, options = {"points": points, "rhs": rhs}, {**options, "outputs": outputs}
        path, headers = f"{_model_path(model_id)}/outputs", {"Prefer": "return=minimal"}
        reply = await self._request_arrays(path, arrays, options, headers if minimal else None)
        return build_estimate(reply, arrays)

    async def _fitted(self, model: _Json, timeout: float | None, outage: float) -> _Json:
        """Wait for a model's fit to succeed, and return its fields.

        It is polled by the fit's own id, since its name may lead to an earlier fit.
        """
        fit_id = str(model.get("fit_id", model["id"]))
        return await self._poll("models", fit_id, timeout, outage)

    async def _overview(self, model_id: str) -> _Json:
        """Fetch the fields of a stored model's latest fit, and the overview of that same fit."""
        fields = await self._wire.json("GET", _model_path(model_id))
        path = _model_path(fields.get("fit_id", model_id))
        return fields | await self._wire.json("GET", f"{path}/overview")

    async def _save(self, model_id: str, path: Target) -> None:
        """Download a stored model's archive, and write it to a path or an open file."""
        reply = await self._wire.request("GET", f"{_model_path(model_id)}/archive")
        await self._wire.run_off_loop(write_atomically, path, reply.content)

    async def _delete_model(self, model_id: str, if_match: str | None) -> None:
        """Remove the model with this id or name from the server, if it has any given ETag."""
        await self._wire.request("DELETE", _model_path(model_id), headers=_conditions(if_match))

    async def methods(self) -> list[_Json]:
        """List the server's methods, each with its `name`, `best_for` and `parameters`.

        Example:
            >>> methods = client.methods()
            >>> methods[0]["name"]
            'cholesky'
        """
        return list((await self._wire.json("GET", "/v1/methods"))["methods"])
