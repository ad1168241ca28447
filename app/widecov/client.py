"""A Python client for a widecov server.

with Client("http://127.0.0.1:8000") as client:
    precision = client.estimate(returns, method="auto").precision
"""

import io
import json
import os
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import httpx
import numpy as np
from numpy.typing import NDArray

__all__ = [
    "ApiError",
    "AuthenticationError",
    "BusyError",
    "Client",
    "ClientError",
    "Estimate",
    "InputError",
    "JobFailedError",
    "LimitError",
    "NotFoundError",
    "TimedOutError",
    "UnreachableError",
]

_DEFAULT_URL = "http://127.0.0.1:8000"
_SIMULATIONS = "/v1/simulations"
_POLL_SECONDS = 0.25

_Json = dict[str, Any]


class ClientError(Exception):
    """The base of every error raised here."""


class UnreachableError(ClientError):
    """No server answered."""


class TimedOutError(ClientError):
    """A reply, or the end of a job, took longer than allowed. The job carries on."""


class JobFailedError(ClientError):
    """A job failed or was cancelled; `job` has whatever results it reached."""

    def __init__(self, job: _Json) -> None:
        super().__init__(f"Simulation {job['id']} {job['status']}. {job['error'] or ''}".strip())
        self.job = job


class ApiError(ClientError):
    """The server refused; `code` is stable, and the message gives the remedy."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail = status, code, detail


class InputError(ApiError):
    """400, 406, 415 or 422."""


class AuthenticationError(ApiError):
    """401."""


class NotFoundError(ApiError):
    """404."""


class LimitError(ApiError):
    """413."""


class BusyError(ApiError):
    """503, even after waiting as `Retry-After` asked."""


_ERRORS: dict[int, type[ApiError]] = {
    **dict.fromkeys((400, 406, 415, 422), InputError),
    401: AuthenticationError,
    404: NotFoundError,
    413: LimitError,
    503: BusyError,
}


@dataclass(frozen=True)
class Estimate:
    """A reply. An output that was not asked for is None."""

    method: str
    parameters: _Json
    n_samples: int
    n_variables: int
    variables: list[str] | None
    mean: NDArray[np.float64]
    diagnostics: dict[str, float]
    warnings: list[dict[str, str]]
    losses: dict[str, float] | None = None
    covariance: NDArray[np.float64] | None = None
    precision: NDArray[np.float64] | None = None
    correlation: NDArray[np.float64] | None = None
    partial_correlation: NDArray[np.float64] | None = None
    variances: NDArray[np.float64] | None = None
    eigenvalues: NDArray[np.float64] | None = None
    factors: dict[str, NDArray[np.float64]] | None = None
    mahalanobis: NDArray[np.float64] | None = None
    log_likelihood: NDArray[np.float64] | None = None
    solution: NDArray[np.float64] | None = None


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
        api_key = api_key or os.environ.get("WIDECOV_API_KEY")
        self._retries = retries
        self._http = httpx.Client(
            headers={"Authorization": f"Bearer {api_key}"} if api_key else None,
            timeout=httpx.Timeout(timeout, connect=min(10.0, timeout or 10.0)),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def estimate(
        self, data: Any, *, truth: Any = None, points: Any = None, rhs: Any = None, **options: Any
    ) -> Estimate:
        arrays = {"data": data, "truth": truth, "points": points, "rhs": rhs}
        return _unpack(
            self._post_arrays("/v1/estimate", arrays, options | {"format": "npz"}).content
        )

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
        body = json.dumps({"preset": spec} if isinstance(spec, str) else dict(spec), default=_plain)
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
        """Options go in the form too, since a list of names can outgrow a URL."""
        packed = {name: _pack(array) for name, array in arrays.items() if array is not None}
        # As files, because httpx takes quadratic time to send one large bytes object.
        files = {name: (name, io.BytesIO(body), kind) for name, (body, kind) in packed.items()}
        fields = {key: _field(value) for key, value in options.items() if value is not None}
        return self._request("POST", path, files=files, data=fields)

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
                raise _error(reply)
            retries -= 1
            wait = reply.headers.get("Retry-After", "")
            time.sleep(min(int(wait), 60) if wait.isdecimal() else 1)


def _error(reply: httpx.Response) -> ApiError:
    kind = _ERRORS.get(reply.status_code, ApiError)
    try:
        return kind(reply.status_code, reply.json()["code"], reply.json()["detail"])
    except (ValueError, KeyError, TypeError):  # from a proxy, or another service altogether
        detail = f"{reply.url} answered {reply.status_code} {reply.reason_phrase}."
        return kind(reply.status_code, "unexpected_reply", detail)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _field(value: Any) -> str:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return json.dumps(value, default=_plain)
    return str(value)


def _pack(array: Any) -> tuple[bytes, str]:
    """The bytes and their type; for a file, the server goes by its content."""
    if isinstance(array, str | os.PathLike):
        return Path(array).read_bytes(), "application/octet-stream"
    buffer = io.BytesIO()
    if hasattr(array, "to_frame") and hasattr(array, "iloc"):
        array = array.to_frame().T  # a pandas Series is one point, labelled by variable
    if hasattr(array, "columns"):
        import pyarrow as pa  # only data frames need it

        if hasattr(array, "iloc"):
            table = pa.Table.from_pandas(array.rename(columns=str))
        else:
            table = pa.table(array)
        with pa.ipc.new_stream(buffer, table.schema) as writer:
            writer.write_table(table)
        return buffer.getvalue(), "application/vnd.apache.arrow.stream"
    if isinstance(array, list | tuple | dict):
        document = json.dumps(array if isinstance(array, dict) else list(array), default=_plain)
        return document.encode(), "application/json"
    if isinstance(array, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue(), "application/x-npy"


def _unpack(body: bytes) -> Estimate:
    with np.load(io.BytesIO(body), allow_pickle=False) as archive:
        arrays = dict(archive)
    reply = json.loads(arrays.pop("summary").tobytes())
    reply["mean"] = np.array(reply["mean"])
    for key, array in arrays.items():
        name, _, part = key.partition(".")
        reply[name] = reply.get(name, {}) | {part: array} if part else array
    # A newer server may send more.
    return Estimate(**{key: reply[key] for key in Estimate.__dataclass_fields__ if key in reply})
