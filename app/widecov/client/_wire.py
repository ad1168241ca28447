"""The client's HTTP layer: requests with retries, blocking or awaited, and their bodies."""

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
from widecov.calls.frames import write_arrow
from widecov.client._errors import (
    ClientError,
    TimedOutError,
    UnreachableError,
    error_from_reply,
    unexpected_reply,
    without_credentials,
)
from widecov.formats.base import Frame

_DEFAULT_URL = "http://127.0.0.1:8000"
# httpx's own limits, but an idle connection is let go before any server or proxy would drop it.
_POOL = httpx.Limits(max_connections=100, max_keepalive_connections=20, keepalive_expiry=4.0)
_DROPPED = (httpx.RemoteProtocolError, httpx.ReadError, httpx.WriteError)

_Json = dict[str, Any]
T = TypeVar("T")


class Wire(ABC):
    """A connection to a server, through which the client sends requests and waits.

    Its methods are coroutines, so that each of the client's calls is written once. In a
    `BlockingWire` they never suspend.
    """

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
    def _connect(self, bypass_proxy: bool, **settings: Any) -> None:
        """Create the httpx client with these settings, and with no proxy if `bypass_proxy`."""

    @abstractmethod
    async def _send(self, method: str, url: str, **arguments: Any) -> httpx.Response:
        """Send one HTTP request, with no retry, and return its response."""

    @abstractmethod
    async def sleep(self, seconds: float) -> None:
        """Wait for so many seconds."""

    @abstractmethod
    async def run_off_loop(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function that works on arrays or files, without holding up an event loop."""

    @abstractmethod
    async def close(self) -> None:
        """Close the open connections."""

    async def await_if_needed(self, result: object) -> None:  # noqa: B027
        """Await what a user's callback returned, where that is possible. By default, do nothing."""

    async def json(self, method: str, path: str, **arguments: Any) -> _Json:
        """Send a request, and return the JSON object in its reply."""
        reply = await self.request(method, path, **arguments)
        try:
            return dict(reply.json())
        except (ValueError, TypeError):
            raise unexpected_reply(reply) from None

    async def request(
        self, method: str, path: str, *, retries: int | None = None, **arguments: Any
    ) -> httpx.Response:
        """Send a request and return its successful reply, or raise a `ClientError`.

        It is repeated up to `retries` times: at once if the connection is dropped, as an idle one
        may be at any moment, and after the wait that `Retry-After` asks for if the reply is 502 or
        503. That is safe, since every request that stores something has an idempotency key.
        """
        retries = self._retries if retries is None else retries
        repeated = False
        while True:
            try:
                reply = await self._send(method, self.url.rstrip("/") + path, **arguments)
            except (httpx.ReadTimeout, httpx.WriteTimeout) as error:
                raise TimedOutError(
                    f"{without_credentials(self.url)} did not reply in time. Raise `timeout`."
                ) from error
            except (httpx.TransportError, httpx.InvalidURL) as error:
                if isinstance(error, _DROPPED) and retries > 0:
                    retries, repeated = retries - 1, True
                    continue
                raise UnreachableError(
                    f"No widecov server answers at {without_credentials(self.url)} ({error}). "
                    "Start one with `widecov serve`, or give its URL."
                ) from error
            if reply.is_success and "html" in reply.headers.get("content-type", ""):
                raise unexpected_reply(reply)
            # The first attempt may have done the deleting, though its reply was lost.
            if reply.is_success or (repeated and method == "DELETE" and reply.status_code == 404):
                return reply
            if reply.status_code not in (502, 503) or retries <= 0:
                raise error_from_reply(reply)
            retries, repeated = retries - 1, True
            wait = reply.headers.get("Retry-After", "")
            await self.sleep(min(int(wait), 60) if wait.isdecimal() else 1)


class BlockingWire(Wire):
    """The connection of `Client`, which blocks the calling thread and needs no event loop."""

    def _connect(self, bypass_proxy: bool, **settings: Any) -> None:
        """Create the blocking httpx client, with no proxy if `bypass_proxy`."""
        transport = httpx.HTTPTransport(limits=_POOL) if bypass_proxy else None
        self._http = httpx.Client(transport=transport, limits=_POOL, **settings)

    async def _send(self, method: str, url: str, **arguments: Any) -> httpx.Response:
        """Send one HTTP request, and block until its response has come."""
        return self._http.request(method, url, **arguments)

    async def sleep(self, seconds: float) -> None:
        """Block the calling thread for so many seconds."""
        time.sleep(seconds)

    async def run_off_loop(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call the function directly, since a blocking client has no event loop to hold up."""
        return function(*arguments)

    async def close(self) -> None:
        """Close the httpx client's connections."""
        self._http.close()


class AsyncWire(Wire):
    """The connection of `AsyncClient`, which awaits the network and converts arrays on a thread."""

    def _connect(self, bypass_proxy: bool, **settings: Any) -> None:
        """Create the asynchronous httpx client, with no proxy if `bypass_proxy`."""
        transport = httpx.AsyncHTTPTransport(limits=_POOL) if bypass_proxy else None
        self._http = httpx.AsyncClient(transport=transport, limits=_POOL, **settings)

    async def _send(self, method: str, url: str, **arguments: Any) -> httpx.Response:
        """Send one HTTP request, and await its response."""
        return await self._http.request(method, url, **arguments)

    async def sleep(self, seconds: float) -> None:
        """Wait for so many seconds, while the event loop runs other tasks."""
        await anyio.sleep(seconds)

    async def run_off_loop(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call the function on a worker thread, and await its result."""
        return await anyio.to_thread.run_sync(function, *arguments)

    async def close(self) -> None:
        """Close the httpx client's connections."""
        await self._http.aclose()

    async def await_if_needed(self, result: object) -> None:
        """Await what a user's callback returned, if that is awaitable."""
        if inspect.isawaitable(result):
            await result


def run_blocking(call: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that uses a `BlockingWire`, and return its result.

    This needs no event loop, and so works inside one too.
    """
    try:
        call.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("a blocking call suspended")


def time_limits(seconds: float | None) -> httpx.Timeout:
    """Return httpx's timeouts: `seconds` for each read or write, and at most 10 to connect."""
    return httpx.Timeout(seconds, connect=min(10.0, seconds or 10.0))


def _authorization(key: str) -> dict[bytes, bytes]:
    """Return the Authorization header for an API key, or no header for an empty key."""
    key = key.strip()  # one read from a file ends in a newline
    if not key.isprintable():  # httpx would quote it in its error
        raise ClientError("The API key holds a line break or another control character.")
    return {b"Authorization": f"Bearer {key}".encode()} if key else {}


def _is_loopback(url: str) -> bool:
    """Return whether a URL leads to this machine: localhost, a loopback address or 0.0.0.0."""
    try:
        host = httpx.URL(url).host.rstrip(".")
        if host == "localhost" or host.endswith(".localhost"):
            return True
        address = ipaddress.ip_address(host)
    except (ValueError, httpx.InvalidURL):
        return False
    return address.is_loopback or address.is_unspecified


def as_form(arrays: _Json, options: _Json) -> _Json:
    """Return httpx's `files` and `data` arguments, which send arrays and options as a form.

    Options go in the form too, since a list of names can outgrow a URL.
    """
    parts, fields = as_parts(arrays, options)
    files = {}
    for name, (content, media_type) in parts.items():
        # As files, because httpx takes quadratic time to send one large bytes object.
        file = io.BytesIO(content if isinstance(content, bytes) else b"")
        if isinstance(content, np.ndarray):
            np.save(file, content, allow_pickle=False)
        elif isinstance(content, Frame):
            write_arrow(file, content)
        files[name] = (_file_name(arrays.get(name, options.get(name))) or name, file, media_type)
    return {"files": files, "data": fields}


def _file_name(array: Any) -> str | None:
    """Return the name of the file, if an array is given as a path; a stored model records it."""
    if not isinstance(array, str | os.PathLike):
        return None
    return os.fsencode(os.path.basename(array)).decode(errors="replace")


def from_npz(response: httpx.Response) -> _Json:
    """Decode an npz reply into a dict of its summary's fields and its outputs.

    Arrays with dotted names, such as `factors.loadings`, are gathered into a dict for their output.
    """
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(response.content)) as archive:
            arrays = dict(archive)
        reply: _Json = json.loads(arrays.pop("summary").tobytes())
    except (ValueError, KeyError, zipfile.BadZipFile):
        raise unexpected_reply(response) from None
    for key, array in arrays.items():
        name, _, part = key.partition(".")
        reply[name] = reply.get(name, {}) | {part: array} if part else array
    return reply
