"""The client's API calls, written once as coroutines for the blocking and the async client."""

import json
import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar
from urllib.parse import quote

from widecov.calls.arguments import to_json_value
from widecov.calls.batch import Estimates, build_estimates
from widecov.calls.estimate import Estimate, build_estimate
from widecov.calls.models import Target, write_atomically
from widecov.calls.slices import as_slices
from widecov.client._errors import (
    ApiError,
    InputError,
    JobFailedError,
    TimedOutError,
    UnreachableError,
)
from widecov.client._wire import Wire, as_form, from_npz, time_limits

_SIMULATIONS = "/v1/simulations"
_POLL_SECONDS, _LONGEST_POLL_SECONDS, OUTAGE_SECONDS = 0.25, 600.0, 30.0
_TRANSIENT_STATUSES = (502, 503, 504)  # as a proxy answers while the server restarts

_Json = dict[str, Any]
Handle = TypeVar("Handle")


def _model_path(model_id: str) -> str:
    """Return a model's URL path. Dots are escaped too, since ".." would lead to another route."""
    if not (model_id := str(model_id)) or "/" in model_id:
        raise InputError(422, "invalid_name", "A model's name or id cannot be empty, or hold a /.")
    return "/v1/models/" + quote(model_id, safe="").replace(".", "%2E")


class Calls(Generic[Handle]):
    """The calls that `AsyncClient` inherits and `Client` wraps. `Handle` is their model class."""

    def __init__(
        self, wire: Wire, handle: Callable[["Calls[Any]", _Json, str | None], Handle]
    ) -> None:
        """Send through `wire`, and make each model from its fields by calling `handle`."""
        self._wire, self._handle = wire, handle

    async def estimate(
        self,
        /,
        data: Any,
        *,
        truth: Any = None,
        points: Any = None,
        rhs: Any = None,
        **options: Any,
    ) -> Estimate:
        """Estimate a positive definite covariance of `data`, and compute outputs from it.

        Args:
            data: n × p, one row for each sample.
            truth: p × p, the true covariance, to get `losses`.
            points: k × p, the rows to score, whiten or fill. NaN is a gap.
            rhs: k × p, the rows that `solution` and `product` apply the matrices to.
            **options: Those of `POST /v1/estimate`, such as `method` and `outputs`.
                `help(widecov.estimate)` describes the commonest.

        Returns:
            An `Estimate`, with each output as an attribute. Read its `warnings` too.

        Raises:
            ClientError: The server refused the request, or did not answer.
        """
        arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
        return build_estimate(await self._request_arrays("/v1/estimate", arrays, options), arrays)

    async def estimate_many(
        self,
        /,
        data: Any,
        *,
        truth: Any = None,
        points: Any = None,
        rhs: Any = None,
        **options: Any,
    ) -> Estimates:
        """Estimate a covariance for each slice, window or group of `data`, in one request.

        Args:
            data: b × n × p; or n × p, with `window` or `by`.
            truth: p × p, or b × p × p.
            points: k × p, or b × k × p.
            rhs: k × p, or b × k × p.
            **options: Those of `estimate`; `window` and `step`, for runs of rows; and `by`, the
                column whose labels group the rows.

        Returns:
            `Estimates`, whose outputs have a leading axis of length b. A problem that fails has
            NaN in every output, and its `error` among the `items`.
        """
        arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
        reply = await self._request_arrays("/v1/batch", *as_slices(arrays, options))
        return build_estimates(reply, arrays, options)

    async def _request_arrays(self, path: str, arrays: _Json, options: _Json) -> _Json:
        """Send arrays and options to `path`, and return the decoded npz reply."""
        form = await self._wire.run_off_loop(as_form, arrays, options | {"format": "npz"})
        is_bare = not form["files"] and path.endswith("/outputs")
        verb, form = ("GET", {"params": form["data"]}) if is_bare else ("POST", form)
        return await self._wire.run_off_loop(from_npz, await self._wire.request(verb, path, **form))

    async def losses(self, estimate: Any, truth: Any) -> dict[str, float]:
        """Measure how far a covariance `estimate` (p × p) is from the `truth` (p × p).

        Returns the `stein`, `inverse_stein`, `frobenius` and `minimum_variance` losses, by name.
        """
        form = await self._wire.run_off_loop(as_form, {"estimate": estimate, "truth": truth}, {})
        return dict((await self._wire.json("POST", "/v1/loss", **form))["losses"])

    async def compare(
        self,
        /,
        data: Any,
        methods: Sequence[str | _Json] | None = None,
        *,
        truth: Any = None,
        **options: Any,
    ) -> _Json:
        """Rank methods on `data` by the likelihood of held-out samples.

        Args:
            data: n × p, one row for each sample.
            methods: Names, or dicts such as {"method": "factor", "rank": 3}. The default is every
                method that can run on the data.
            truth: p × p, the true covariance, to get each method's `losses` too.
            **options: Those of `POST /v1/compare`, such as `validation`.

        Returns:
            A dict whose `results` has a row for each method, best first.
        """
        arrays = {"data": data, "truth": truth}
        form = await self._wire.run_off_loop(as_form, arrays, options | {"methods": methods})
        return await self._wire.json("POST", "/v1/compare", **form)

    async def fit(
        self,
        /,
        data: Any,
        *,
        truth: Any = None,
        name: str | None = None,
        wait: bool = True,
        idempotency_key: str | None = None,
        **options: Any,
    ) -> Handle:
        """Fit a model to `data`, which the server keeps, and return the model.

        Args:
            data: n × p, one row for each sample.
            truth: p × p, the true covariance, to get `losses`.
            name: A name to keep it under. It replaces that name's last fit once it has succeeded.
            wait: Whether to wait for the fit. If not, the model may still be queued.
            idempotency_key: A repeat of the call with the same key gets the first call's model.
            **options: Those of `POST /v1/models`, such as `method`.

        Raises:
            JobFailedError: The fit that was waited for failed.
        """
        headers = {"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        headers["Prefer"] = f"wait={min(10, (self._wire.timeout or 20) / 2) if wait else 0:.0f}"
        form = await self._wire.run_off_loop(as_form, {"data": data, "truth": truth}, options)
        route = ("POST", "/v1/models") if name is None else ("PUT", _model_path(name))
        fields = await self._wire.json(*route, headers=headers, **form)
        if wait and fields["status"] != "succeeded":
            fields = await self._fitted(fields, None, OUTAGE_SECONDS)
        return self._handle(self, fields, name)

    async def model(self, model_id: str) -> Handle:
        """Fetch a stored model by its id or its name."""
        return self._handle(self, await self._wire.json("GET", _model_path(model_id)), model_id)

    async def models(self) -> list[Handle]:
        """List the stored models, newest first and in outline. `model` fetches one in full."""
        found: list[_Json] = []
        while True:
            page = await self._wire.json(
                "GET", "/v1/models", params={"limit": 100, "offset": len(found)}
            )
            found += page["items"]
            if not page["next"]:
                return [self._handle(self, fields, None) for fields in found]

    async def _outputs(
        self, model_id: str, outputs: Any, points: Any, rhs: Any, options: _Json
    ) -> Estimate:
        """Ask the server for outputs of a stored model, and return them as an `Estimate`."""
        arrays, options = {"points": points, "rhs": rhs}, options | {"outputs": outputs}
        reply = await self._request_arrays(f"{_model_path(model_id)}/outputs", arrays, options)
        return build_estimate(reply, arrays)

    async def _fitted(self, model: _Json, timeout: float | None, outage: float) -> _Json:
        """Wait for a model's fit to succeed, and return its fields.

        It is polled by the fit's own id, since its name may lead to an earlier fit.
        """
        fit_id = str(model.get("fit_id", model["id"]))
        return await self._poll("models", fit_id, timeout, outage)

    async def _save(self, model_id: str, path: Target) -> None:
        """Download a stored model's archive, and write it to a path or an open file."""
        reply = await self._wire.request("GET", f"{_model_path(model_id)}/archive")
        await self._wire.run_off_loop(write_atomically, path, reply.content)

    async def _delete_model(self, model_id: str) -> None:
        """Remove the model with this id or name from the server."""
        await self._wire.request("DELETE", _model_path(model_id))

    async def methods(self) -> list[_Json]:
        """List the server's methods, each with its `name`, `best_for` and `parameters`."""
        return list((await self._wire.json("GET", "/v1/methods"))["methods"])

    async def submit(
        self, spec: str | Mapping[str, Any], *, idempotency_key: str | None = None
    ) -> _Json:
        """Queue a simulation study, and return its job without waiting for it.

        Args:
            spec: The study, as `POST /v1/simulations` takes it, or the name of a preset.
            idempotency_key: A repeat of the call with the same key gets the first call's job.

        Returns:
            The job as a dict. Pass its `id` to `wait`.
        """
        body = json.dumps(
            {"preset": spec} if isinstance(spec, str) else dict(spec), default=to_json_value
        )
        key = idempotency_key or uuid.uuid4().hex
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        return await self._wire.json("POST", _SIMULATIONS, content=body, headers=headers)

    async def job(self, job_id: str) -> _Json:
        """Fetch a study's job, with its `status`, its `progress` and its `results` so far."""
        return await self._wire.json("GET", f"{_SIMULATIONS}/{job_id}")

    async def wait(
        self,
        job_id: str,
        *,
        on_progress: Callable[[int, int], object] | None = None,
        timeout: float | None = None,
        outage: float = OUTAGE_SECONDS,
    ) -> _Json:
        """Wait until a study has succeeded, and return its job with the `results`.

        Args:
            job_id: The `id` of the job that `submit` returned.
            on_progress: Called with the trials done and their total, as the job advances.
            timeout: The most seconds to wait, or None for no limit.
            outage: Seconds for which the server may be away, since jobs outlive a restart.

        Raises:
            JobFailedError: The job failed or was cancelled.
            TimedOutError: The time ran out. The job carries on.
        """
        return await self._poll("simulations", job_id, timeout, outage, on_progress)

    async def _poll(
        self,
        kind: str,
        job_id: str,
        timeout: float | None,
        outage: float,
        on_progress: Callable[[int, int], object] | None = None,
    ) -> _Json:
        """Poll a study or a model until it has succeeded, riding out a short outage."""
        started = answered = time.monotonic()
        deadline, seen = math.inf if timeout is None else started + timeout, None
        while True:
            # One poll may not outlast the wait, though it always gets a second.
            left = min(deadline, answered + outage) - time.monotonic()
            limits = time_limits(
                min(max(left, 1.0), self._wire.timeout or math.inf, _LONGEST_POLL_SECONDS)
            )
            try:
                job = await self._wire.json(
                    "GET", f"/v1/{kind}/{job_id}", timeout=limits, retries=0
                )
            except (UnreachableError, TimedOutError, ApiError) as error:
                if isinstance(error, ApiError) and error.status not in _TRANSIENT_STATUSES:
                    raise
                if deadline > time.monotonic() > answered + outage:
                    raise
            else:
                answered = time.monotonic()
                if on_progress and job["progress"] != seen:
                    seen = job["progress"]
                    await self._wire.await_if_needed(on_progress(seen["done"], seen["total"]))
                if job["status"] == "succeeded":
                    return job
                if job["status"] in ("failed", "cancelled"):
                    raise JobFailedError(job)
            if time.monotonic() > deadline:
                raise TimedOutError(f"Job {job_id} has not finished after {timeout:g} s.")
            await self._wire.sleep(_POLL_SECONDS)

    async def results_csv(self, job_id: str) -> str:
        """Fetch a study's results so far, as CSV text."""
        path = f"{_SIMULATIONS}/{job_id}"
        return (await self._wire.request("GET", path, params={"format": "csv"})).text

    async def plot(self, /, job_id: str, format: str = "png", **options: str) -> bytes:
        """Fetch a plot of a study's risk curves, as the bytes of a "png" or "svg" image.

        The options are `loss`, the loss to plot, and `x`, the horizontal axis.
        """
        params = {"format": format, **options}
        path = f"{_SIMULATIONS}/{job_id}/plot"
        return (await self._wire.request("GET", path, params=params)).content

    async def cancel(self, job_id: str) -> _Json:
        """Stop a study and keep the results that it has reached. Returns its job."""
        return await self._wire.json("POST", f"{_SIMULATIONS}/{job_id}/cancel")

    async def delete(self, job_id: str) -> None:
        """Stop a study and remove it from the server. A model has its own `delete`."""
        await self._wire.request("DELETE", f"{_SIMULATIONS}/{job_id}")
