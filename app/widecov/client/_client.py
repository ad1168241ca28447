"""The calls."""

import json
import os
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import httpx

from widecov.calls.arguments import plain
from widecov.calls.estimate import Estimate, build_estimate
from widecov.client._bodies import as_form, from_npz
from widecov.client._errors import JobFailedError, TimedOutError, UnreachableError, error_of

_DEFAULT_URL = "http://127.0.0.1:8000"
_SIMULATIONS = "/v1/simulations"
_POLL_SECONDS = 0.25

_Json = dict[str, Any]


class Client:
    """`url` and `api_key` default to WIDECOV_URL and WIDECOV_API_KEY.

    An array may be a numpy array, nested lists, a data frame (pandas, polars or Arrow), or the
    path of a file in any format that the server reads. Options are those of the HTTP API.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float | None = 600.0,
        retries: int = 3,
    ) -> None:
        self.url = url or os.environ.get("WIDECOV_URL") or _DEFAULT_URL
        self.url = self.url if "://" in self.url else f"http://{self.url}"
        api_key = api_key or os.environ.get("WIDECOV_API_KEY")
        self._retries = retries
        self._http = httpx.Client(
            headers={b"Authorization": f"Bearer {api_key}".encode()} if api_key else None,
            timeout=httpx.Timeout(timeout, connect=min(10.0, timeout or 10.0)),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def estimate(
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
        reply = self._post_arrays("/v1/estimate", arrays, options | {"format": "npz"})
        return build_estimate(from_npz(reply.content), arrays)

    def losses(self, estimate: Any, truth: Any) -> dict[str, float]:
        reply = self._post_arrays("/v1/loss", {"estimate": estimate, "truth": truth}, {})
        return dict(reply.json()["losses"])

    def compare(
        self,
        data: Any,
        methods: Sequence[str | _Json] | None = None,
        *,
        truth: Any = None,
        **options: Any,
    ) -> _Json:
        """The reply's `results` is the table, best first."""
        arrays = {"data": data, "truth": truth}
        return dict(self._post_arrays("/v1/compare", arrays, options | {"methods": methods}).json())

    def methods(self) -> list[_Json]:
        return list(self._request("GET", "/v1/methods").json()["methods"])

    def submit(self, spec: str | Mapping[str, Any], *, idempotency_key: str | None = None) -> _Json:
        """Queue a study, given as a spec or a preset's name, and return its job."""
        body = json.dumps({"preset": spec} if isinstance(spec, str) else dict(spec), default=plain)
        key = idempotency_key or uuid.uuid4().hex
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        return dict(self._request("POST", _SIMULATIONS, content=body, headers=headers).json())

    def job(self, job_id: str) -> _Json:
        return dict(self._request("GET", f"{_SIMULATIONS}/{job_id}").json())

    def wait(
        self,
        job_id: str,
        *,
        on_progress: Callable[[int, int], object] | None = None,
        timeout: float | None = None,
        outage: float = 30.0,
    ) -> _Json:
        """The job once it has succeeded, calling `on_progress(done, total)` as it advances.

        Jobs outlive a restart of the server, so it may be away for `outage` seconds.
        """
        started = answered = time.monotonic()
        seen = None
        while True:
            try:
                job, answered = self.job(job_id), time.monotonic()
            except UnreachableError:
                if time.monotonic() - answered > outage:
                    raise
            else:
                if on_progress and job["progress"] != seen:
                    seen = job["progress"]
                    on_progress(seen["done"], seen["total"])
                if job["status"] == "succeeded":
                    return job
                if job["status"] in ("failed", "cancelled"):
                    raise JobFailedError(job)
            if timeout is not None and time.monotonic() - started > timeout:
                raise TimedOutError(f"Simulation {job_id} has not finished after {timeout:g} s.")
            time.sleep(_POLL_SECONDS)

    def results_csv(self, job_id: str) -> str:
        return self._request("GET", f"{_SIMULATIONS}/{job_id}", params={"format": "csv"}).text

    def plot(self, job_id: str, format: str = "png", **options: str) -> bytes:
        params = {"format": format, **options}
        return self._request("GET", f"{_SIMULATIONS}/{job_id}/plot", params=params).content

    def cancel(self, job_id: str) -> _Json:
        return dict(self._request("POST", f"{_SIMULATIONS}/{job_id}/cancel").json())

    def delete(self, job_id: str) -> None:
        self._request("DELETE", f"{_SIMULATIONS}/{job_id}")

    def _post_arrays(self, path: str, arrays: _Json, options: _Json) -> httpx.Response:
        return self._request("POST", path, **as_form(arrays, options))

    def _request(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        retries = self._retries
        while True:
            try:
                reply = self._http.request(method, self.url.rstrip("/") + path, **arguments)
            except (httpx.ReadTimeout, httpx.WriteTimeout) as error:
                raise TimedOutError(
                    f"{self.url} did not reply in time. Raise `timeout`."
                ) from error
            except (httpx.TransportError, httpx.InvalidURL) as error:
                raise UnreachableError(
                    f"No widecov server answers at {self.url} ({error}). Start one with `widecov "
                    "serve`, or give its URL."
                ) from error
            if reply.is_success:
                return reply
            if reply.status_code != 503 or retries <= 0:
                raise error_of(reply)
            retries -= 1
            wait = reply.headers.get("Retry-After", "")
            time.sleep(min(int(wait), 60) if wait.isdecimal() else 1)
