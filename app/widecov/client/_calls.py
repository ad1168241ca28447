"""Every call, written once as a coroutine. On a blocking wire none of them ever suspends."""

import json
import math
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar
from urllib.parse import quote

from widecov.calls.arguments import plain
from widecov.calls.batch import Estimates, build_estimates
from widecov.calls.estimate import Estimate, build_estimate
from widecov.calls.models import Target, write_whole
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
_PASSING_STATUSES = (502, 503, 504)  # as a proxy answers while the server restarts

_Json = dict[str, Any]
Handle = TypeVar("Handle")


def _model_path(model_id: str) -> str:
    """Dots too, since ".." would lead to another route."""
    if not (model_id := str(model_id)) or "/" in model_id:
        raise InputError(422, "invalid_name", "A model's name or id cannot be empty, or hold a /.")
    return "/v1/models/" + quote(model_id, safe="").replace(".", "%2E")


class Calls(Generic[Handle]):
    def __init__(
        self, wire: Wire, handle: Callable[["Calls[Any]", _Json, str | None], Handle]
    ) -> None:
        """`handle` makes a model from its fields."""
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
        arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
        return build_estimate(await self._arrays("/v1/estimate", arrays, options), arrays)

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
        """For each slice of `data` (b × n × p), each `window` of its rows, or each group `by`."""
        arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
        reply = await self._arrays("/v1/batch", *as_slices(arrays, options))
        return build_estimates(reply, arrays, options)

    async def _arrays(self, path: str, arrays: _Json, options: _Json) -> _Json:
        form = await self._wire.aside(as_form, arrays, options | {"format": "npz"})
        is_bare = not form["files"] and path.endswith("/outputs")
        verb, form = ("GET", {"params": form["data"]}) if is_bare else ("POST", form)
        return await self._wire.aside(from_npz, await self._wire.request(verb, path, **form))

    async def losses(self, estimate: Any, truth: Any) -> dict[str, float]:
        form = await self._wire.aside(as_form, {"estimate": estimate, "truth": truth}, {})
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
        """The reply's `results` is the table, best first."""
        arrays = {"data": data, "truth": truth}
        form = await self._wire.aside(as_form, arrays, options | {"methods": methods})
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
        """Fit a model that the server keeps. With `wait` off, it may still be queued.

        Under a `name` it replaces that name's last fit, once it has succeeded.
        """
        headers = {"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        headers["Prefer"] = f"wait={min(10, (self._wire.timeout or 20) / 2) if wait else 0:.0f}"
        form = await self._wire.aside(as_form, {"data": data, "truth": truth}, options)
        route = ("POST", "/v1/models") if name is None else ("PUT", _model_path(name))
        fields = await self._wire.json(*route, headers=headers, **form)
        if wait and fields["status"] != "succeeded":
            fields = await self._fitted(fields, None, OUTAGE_SECONDS)
        return self._handle(self, fields, name)

    async def model(self, model_id: str) -> Handle:
        """By its id or its name."""
        return self._handle(self, await self._wire.json("GET", _model_path(model_id)), model_id)

    async def models(self) -> list[Handle]:
        """Newest first, and in outline: `model` gives one in full."""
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
        arrays, options = {"points": points, "rhs": rhs}, options | {"outputs": outputs}
        reply = await self._arrays(f"{_model_path(model_id)}/outputs", arrays, options)
        return build_estimate(reply, arrays)

    async def _fitted(self, model: _Json, timeout: float | None, outage: float) -> _Json:
        """By the fit's own id, since its name may lead to an earlier fit."""
        fit_id = str(model.get("fit_id", model["id"]))
        return await self._poll("models", fit_id, timeout, outage)

    async def _save(self, model_id: str, path: Target) -> None:
        reply = await self._wire.request("GET", f"{_model_path(model_id)}/archive")
        await self._wire.aside(write_whole, path, reply.content)

    async def _delete_model(self, model_id: str) -> None:
        await self._wire.request("DELETE", _model_path(model_id))

    async def methods(self) -> list[_Json]:
        return list((await self._wire.json("GET", "/v1/methods"))["methods"])

    async def submit(
        self, spec: str | Mapping[str, Any], *, idempotency_key: str | None = None
    ) -> _Json:
        """Queue a study, given as a spec or a preset's name, and return its job."""
        body = json.dumps({"preset": spec} if isinstance(spec, str) else dict(spec), default=plain)
        key = idempotency_key or uuid.uuid4().hex
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        return await self._wire.json("POST", _SIMULATIONS, content=body, headers=headers)

    async def job(self, job_id: str) -> _Json:
        return await self._wire.json("GET", f"{_SIMULATIONS}/{job_id}")

    async def wait(
        self,
        job_id: str,
        *,
        on_progress: Callable[[int, int], object] | None = None,
        timeout: float | None = None,
        outage: float = OUTAGE_SECONDS,
    ) -> _Json:
        """The job once it has succeeded, calling `on_progress(done, total)` as it advances.

        Jobs outlive a restart of the server, so it may be away for `outage` seconds.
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
                if isinstance(error, ApiError) and error.status not in _PASSING_STATUSES:
                    raise
                if deadline > time.monotonic() > answered + outage:
                    raise
            else:
                answered = time.monotonic()
                if on_progress and job["progress"] != seen:
                    seen = job["progress"]
                    await self._wire.settle(on_progress(seen["done"], seen["total"]))
                if job["status"] == "succeeded":
                    return job
                if job["status"] in ("failed", "cancelled"):
                    raise JobFailedError(job)
            if time.monotonic() > deadline:
                raise TimedOutError(f"Job {job_id} has not finished after {timeout:g} s.")
            await self._wire.sleep(_POLL_SECONDS)

    async def results_csv(self, job_id: str) -> str:
        path = f"{_SIMULATIONS}/{job_id}"
        return (await self._wire.request("GET", path, params={"format": "csv"})).text

    async def plot(self, /, job_id: str, format: str = "png", **options: str) -> bytes:
        params = {"format": format, **options}
        path = f"{_SIMULATIONS}/{job_id}/plot"
        return (await self._wire.request("GET", path, params=params)).content

    async def cancel(self, job_id: str) -> _Json:
        return await self._wire.json("POST", f"{_SIMULATIONS}/{job_id}/cancel")

    async def delete(self, job_id: str) -> None:
        await self._wire.request("DELETE", f"{_SIMULATIONS}/{job_id}")
