"""The calls."""

import ipaddress
import json
import math
import os
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import httpx

from widecov.calls.arguments import plain
from widecov.calls.estimate import Estimate, build_estimate
from widecov.client._bodies import as_form, from_npz
from widecov.client._errors import (
    ApiError,
    ClientError,
    JobFailedError,
    TimedOutError,
    UnreachableError,
    error_of,
    shown,
    unexpected,
)
from widecov.client._model import Model

_DEFAULT_URL = "http://127.0.0.1:8000"
_SIMULATIONS = "/v1/simulations"
_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.25, 600.0
_PASSING_STATUSES = (502, 503, 504)  # as a proxy answers while the server restarts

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
        self._retries, self._timeout = retries, timeout
        self._http = httpx.Client(
            headers=_authorization(api_key or os.environ.get("WIDECOV_API_KEY") or ""),
            timeout=_limits(timeout),
            # A proxy named in the environment could not reach this machine's loopback.
            transport=httpx.HTTPTransport() if _is_loopback(self.url) else None,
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
        reply = self._request(
            "POST", "/v1/estimate", **as_form(arrays, options | {"format": "npz"})
        )
        return build_estimate(from_npz(reply), arrays)

    def losses(self, estimate: Any, truth: Any) -> dict[str, float]:
        form = as_form({"estimate": estimate, "truth": truth}, {})
        return dict(self._json("POST", "/v1/loss", **form)["losses"])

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
        return self._json("POST", "/v1/compare", **as_form(arrays, options | {"methods": methods}))

    def fit(
        self,
        /,
        data: Any,
        *,
        truth: Any = None,
        wait: bool = True,
        idempotency_key: str | None = None,
        **options: Any,
    ) -> Model:
        """Fit a model that the server keeps. With `wait` off, it may still be queued."""
        headers = {"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        headers["Prefer"] = f"wait={min(10, (self._timeout or 20) / 2) if wait else 0:.0f}"
        form = as_form({"data": data, "truth": truth}, options)
        model = Model(self, self._json("POST", "/v1/models", headers=headers, **form))
        return model.wait() if wait and model.status != "succeeded" else model

    def model(self, model_id: str) -> Model:
        return Model(self, self._json("GET", f"/v1/models/{model_id}"))

    def models(self) -> list[Model]:
        """Newest first, and in outline: `model` gives one in full."""
        found: list[_Json] = []
        while True:
            page = self._json("GET", "/v1/models", params={"limit": 100, "offset": len(found)})
            found += page["items"]
            if not page["next"]:
                return [Model(self, fields) for fields in found]

    def _outputs(self, model_id: str, arrays: _Json, options: _Json) -> Estimate:
        form = as_form(arrays, options | {"format": "npz"})
        verb, form = ("POST", form) if form["files"] else ("GET", {"params": form["data"]})
        reply = self._request(verb, f"/v1/models/{model_id}/outputs", **form)
        return build_estimate(from_npz(reply), arrays)

    def methods(self) -> list[_Json]:
        return list(self._json("GET", "/v1/methods")["methods"])

    def submit(self, spec: str | Mapping[str, Any], *, idempotency_key: str | None = None) -> _Json:
        """Queue a study, given as a spec or a preset's name, and return its job."""
        body = json.dumps({"preset": spec} if isinstance(spec, str) else dict(spec), default=plain)
        key = idempotency_key or uuid.uuid4().hex
        headers = {"Idempotency-Key": key, "Content-Type": "application/json"}
        return self._json("POST", _SIMULATIONS, content=body, headers=headers)

    def job(self, job_id: str) -> _Json:
        return self._json("GET", f"{_SIMULATIONS}/{job_id}")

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
        return self._poll("simulations", {"id": job_id}, timeout, outage, on_progress)

    def _poll(
        self,
        kind: str,
        job: _Json,
        timeout: float | None,
        outage: float,
        on_progress: Callable[[int, int], object] | None = None,
    ) -> _Json:
        started = answered = time.monotonic()
        deadline, seen, job_id = math.inf if timeout is None else started + timeout, None, job["id"]
        while True:
            # One poll may not outlast the wait, though it always gets a second.
            left = min(deadline, answered + outage) - time.monotonic()
            limits = _limits(min(max(left, 1.0), self._timeout or math.inf, _LONGEST_POLL_SECONDS))
            try:
                job = self._json("GET", f"/v1/{kind}/{job_id}", timeout=limits, retries=0)
            except (UnreachableError, TimedOutError, ApiError) as error:
                if isinstance(error, ApiError) and error.status not in _PASSING_STATUSES:
                    raise
                if deadline > time.monotonic() > answered + outage:
                    raise
            else:
                answered = time.monotonic()
                if on_progress and job["progress"] != seen:
                    seen = job["progress"]
                    on_progress(seen["done"], seen["total"])
                if job["status"] == "succeeded":
                    return job
                if job["status"] in ("failed", "cancelled"):
                    raise JobFailedError(job)
            if time.monotonic() > deadline:
                raise TimedOutError(f"Job {job_id} has not finished after {timeout:g} s.")
            time.sleep(_POLL_SECONDS)

    def results_csv(self, job_id: str) -> str:
        return self._request("GET", f"{_SIMULATIONS}/{job_id}", params={"format": "csv"}).text

    def plot(self, job_id: str, format: str = "png", **options: str) -> bytes:
        params = {"format": format, **options}
        return self._request("GET", f"{_SIMULATIONS}/{job_id}/plot", params=params).content

    def cancel(self, job_id: str) -> _Json:
        return self._json("POST", f"{_SIMULATIONS}/{job_id}/cancel")

    def delete(self, job_id: str) -> None:
        self._request("DELETE", f"{_SIMULATIONS}/{job_id}")

    def _json(self, method: str, path: str, **arguments: Any) -> _Json:
        reply = self._request(method, path, **arguments)
        try:
            return dict(reply.json())
        except (ValueError, TypeError):
            raise unexpected(reply) from None

    def _request(
        self, method: str, path: str, *, retries: int | None = None, **arguments: Any
    ) -> httpx.Response:
        retries = self._retries if retries is None else retries
        repeated = False
        while True:
            try:
                reply = self._http.request(method, self.url.rstrip("/") + path, **arguments)
            except (httpx.ReadTimeout, httpx.WriteTimeout) as error:
                raise TimedOutError(
                    f"{shown(self.url)} did not reply in time. Raise `timeout`."
                ) from error
            except (httpx.TransportError, httpx.InvalidURL) as error:
                raise UnreachableError(
                    f"No widecov server answers at {shown(self.url)} ({error}). Start one with "
                    "`widecov serve`, or give its URL."
                ) from error
            if reply.is_success and "html" in reply.headers.get("content-type", ""):
                raise unexpected(reply)
            # Behind a proxy's 502, the first attempt may have done the deleting.
            if reply.is_success or (repeated and method == "DELETE" and reply.status_code == 404):
                return reply
            if reply.status_code not in (502, 503) or retries <= 0:
                raise error_of(reply)
            retries, repeated = retries - 1, True
            wait = reply.headers.get("Retry-After", "")
            time.sleep(min(int(wait), 60) if wait.isdecimal() else 1)


def _limits(seconds: float | None) -> httpx.Timeout:
    return httpx.Timeout(seconds, connect=min(10.0, seconds or 10.0))


def _authorization(key: str) -> dict[bytes, bytes]:
    key = key.strip()  # one read from a file ends in a newline
    if not key.isprintable():  # httpx would quote it in its error
        raise ClientError("The API key holds a line break or another control character.")
    return {b"Authorization": f"Bearer {key}".encode()} if key else {}


def _is_loopback(url: str) -> bool:
    try:
        host = httpx.URL(url).host.rstrip(".")
        if host == "localhost" or host.endswith(".localhost"):
            return True
        address = ipaddress.ip_address(host)
    except (ValueError, httpx.InvalidURL):
        return False
    return address.is_loopback or address.is_unspecified
