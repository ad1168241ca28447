"""The client's calls on simulation studies, and the waiting for any job to end."""

import json
import math
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from widecov.calls.arguments import as_fields, to_json_value
from widecov.calls.signatures import showing_options
from widecov.client._errors import ApiError, JobFailedError, TimedOutError, UnreachableError
from widecov.client._wire import Wire, time_limits
from widecov.typing import PlotOptions

_SIMULATIONS = "/v1/simulations"
_POLL_SECONDS, _LONGEST_POLL_SECONDS, OUTAGE_SECONDS = 0.25, 600.0, 30.0
_TRANSIENT_STATUSES = (502, 503, 504)  # as a proxy answers while the server restarts

_Json = dict[str, Any]


class JobCalls:
    """The part of `Calls` that submits, follows and removes studies."""

    _wire: Wire

    async def submit(
        self, spec: str | Mapping[str, Any], *, idempotency_key: str | None = None
    ) -> _Json:
        """Queue a simulation study, and return its job without waiting for it.

        Args:
            spec: The study, as `POST /v1/simulations` takes it, or the name of a preset.
            idempotency_key: A repeat of the call with the same key gets the first call's job.

        Returns:
            The job as a dict. Pass its `id` to `wait`.

        Example:
            >>> job = client.submit({"preset": "risk_vs_eta", "trials": 2})
            >>> job["status"] in ("queued", "running")
            True
        """
        body = json.dumps(
            {"preset": spec} if isinstance(spec, str) else dict(spec), default=to_json_value
        )
        key = idempotency_key or uuid.uuid4().hex
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        return await self._wire.json("POST", _SIMULATIONS, content=body, headers=headers)

    async def job(self, job_id: str) -> _Json:
        """Fetch a study's job, with its `status`, its `progress` and its `results` so far.

        Example:
            >>> job = client.submit({"preset": "risk_vs_eta", "trials": 2})
            >>> job = client.job(job["id"])
            >>> sorted(job["progress"])
            ['done', 'total']
        """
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
            outage: How many seconds the server may be down, or a proxy may answer 502 or 504,
                before the wait fails. Jobs outlive a restart.

        Raises:
            JobFailedError: The job failed or was cancelled.
            TimedOutError: The time ran out. The job carries on.

        Example:
            >>> job = client.submit({"preset": "risk_vs_eta", "trials": 2})
            >>> job = client.wait(job["id"])
            >>> job["status"]
            'succeeded'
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
        """Fetch a study's results so far, as CSV text.

        Example:
            >>> job = client.submit({"preset": "risk_vs_eta", "trials": 2})
            >>> job = client.wait(job["id"])
            >>> text = client.results_csv(job["id"])
            >>> "cholesky" in text
            True
        """
        path = f"{_SIMULATIONS}/{job_id}"
        return (await self._wire.request("GET", path, params={"format": "csv"})).text

    @showing_options
    async def plot(
        self, /, job_id: str, format: str = "png", **options: Unpack[PlotOptions]
    ) -> bytes:
        """Fetch a plot of a study's risk curves, as the bytes of a "png" or "svg" image.

        Example:
            >>> job = client.submit({"preset": "risk_vs_eta", "trials": 2})
            >>> job = client.wait(job["id"])
            >>> image = client.plot(job["id"], "svg", loss="stein")
            >>> b"<svg" in image
            True
        """
        params = as_fields({"format": format, **options})
        path = f"{_SIMULATIONS}/{job_id}/plot"
        return (await self._wire.request("GET", path, params=params)).content

    async def cancel(self, job_id: str) -> _Json:
        """Stop a study and keep the results that it has reached. Returns its job.

        Example:
            >>> job = client.submit({"preset": "risk_vs_eta", "trials": 1000})
            >>> job = client.cancel(job["id"])
            >>> job["status"]
            'cancelled'
        """
        return await self._wire.json("POST", f"{_SIMULATIONS}/{job_id}/cancel")

    async def delete(self, job_id: str) -> None:
        """Stop a study and remove it from the server. A model has its own `delete`.

        Example:
            >>> job = client.submit({"preset": "risk_vs_eta", "trials": 2})
            >>> client.delete(job["id"])
        """
        await self._wire.request("DELETE", f"{_SIMULATIONS}/{job_id}")
