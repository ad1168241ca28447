"""One request and its retries, over a blocking connection or an awaited one.

What goes over the wire: a form out, and npz back.
"""

import inspect
import io
import ipaddress
import json
import os
import time
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import anyio
import httpx
import numpy as np

from widecov.calls.arguments import as_parts
from widecov.client._errors import (
    ClientError,
    TimedOutError,
    UnreachableError,
    error_of,
    shown,
    unexpected,
)

_DEFAULT_URL = "http://127.0.0.1:8000"

_Json = dict[str, Any]
T = TypeVar("T")


class Wire(ABC):
    def __init__(
        self, url: str | None, api_key: str | None, timeout: float | None, retries: int
    ) -> None:
        self.url = url or os.environ.get("WIDECOV_URL") or _DEFAULT_URL
        self.url = self.url if "://" in self.url else f"http://{self.url}"
        self._retries, self.timeout = retries, timeout
        headers = _authorization(api_key or os.environ.get("WIDECOV_API_KEY") or "")
        # A proxy named in the environment could not reach this machine's loopback.
        self._connect(_is_loopback(self.url), headers=headers, timeout=time_limits(timeout))

    @abstractmethod
    def _connect(self, directly: bool, **settings: Any) -> None: ...

    @abstractmethod
    async def _send(self, method: str, url: str, **arguments: Any) -> httpx.Response: ...

    @abstractmethod
    async def sleep(self, seconds: float) -> None: ...

    @abstractmethod
    async def aside(self, function: Callable[..., T], *arguments: Any) -> T:
        """For work on arrays and files, which would hold up an event loop."""

    @abstractmethod
    async def close(self) -> None: ...

    async def settle(self, result: object) -> None:  # noqa: B027
        """Given what a caller's function has returned."""

    async def json(self, method: str, path: str, **arguments: Any) -> _Json:
        reply = await self.request(method, path, **arguments)
        try:
            return dict(reply.json())
        except (ValueError, TypeError):
            raise unexpected(reply) from None

    async def request(
        self, method: str, path: str, *, retries: int | None = None, **arguments: Any
    ) -> httpx.Response:
        retries = self._retries if retries is None else retries
        repeated = False
        while True:
            try:
                reply = await self._send(method, self.url.rstrip("/") + path, **arguments)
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
            await self.sleep(min(int(wait), 60) if wait.isdecimal() else 1)


class BlockingWire(Wire):
    def _connect(self, directly: bool, **settings: Any) -> None:
        self._http = httpx.Client(transport=httpx.HTTPTransport() if directly else None, **settings)

    async def _send(self, method: str, url: str, **arguments: Any) -> httpx.Response:
        return self._http.request(method, url, **arguments)

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def aside(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    async def close(self) -> None:
        self._http.close()


class AwaitedWire(Wire):
    def _connect(self, directly: bool, **settings: Any) -> None:
        transport = httpx.AsyncHTTPTransport() if directly else None
        self._http = httpx.AsyncClient(transport=transport, **settings)

    async def _send(self, method: str, url: str, **arguments: Any) -> httpx.Response:
        return await self._http.request(method, url, **arguments)

    async def sleep(self, seconds: float) -> None:
        await anyio.sleep(seconds)

    async def aside(self, function: Callable[..., T], *arguments: Any) -> T:
        return await anyio.to_thread.run_sync(function, *arguments)

    async def close(self) -> None:
        await self._http.aclose()

    async def settle(self, result: object) -> None:
        if inspect.isawaitable(result):
            await result


def to_the_end(call: Coroutine[Any, Any, T]) -> T:
    """Of a call on a BlockingWire. It needs no event loop, and so works inside one too."""
    try:
        call.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("a blocking call suspended")


def time_limits(seconds: float | None) -> httpx.Timeout:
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


def as_form(arrays: _Json, options: _Json) -> _Json:
    """httpx's arguments. Options go in the form too, since a list of names can outgrow a URL."""
    parts, fields = as_parts(arrays, options)
    files = {}
    for name, (content, media_type) in parts.items():
        # As files, because httpx takes quadratic time to send one large bytes object.
        file = io.BytesIO(content if isinstance(content, bytes) else b"")
        if isinstance(content, np.ndarray):
            np.save(file, content, allow_pickle=False)
        files[name] = (name, file, media_type)
    return {"files": files, "data": fields}


def from_npz(response: httpx.Response) -> _Json:
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(response.content)) as archive:
            arrays = dict(archive)
        reply: _Json = json.loads(arrays.pop("summary").tobytes())
    except (ValueError, KeyError, zipfile.BadZipFile):
        raise unexpected(response) from None
    for key, array in arrays.items():
        name, _, part = key.partition(".")
        reply[name] = reply.get(name, {}) | {part: array} if part else array
    return reply
