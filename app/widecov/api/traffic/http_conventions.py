"""What proxies, load balancers and HTTP libraries expect of any server, and uvicorn leaves out.

That is: declining an upgrade, joining the lines of a header, a path prefix, HEAD, reading the body
of a refused request, and serving on for a while after SIGTERM. Uvicorn imports this in each new
process before that process answers health pings, so it must stay quick to import.
"""

import asyncio
import logging
import signal
import time
from types import FrameType
from typing import Any
from urllib.parse import urlsplit

import anyio
import httptools
import orjson
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from widecov.api.contract import problems

_log = logging.getLogger(__name__)
_TRANSPORT = "widecov.transport"
_LINGER_SILENCE_SECONDS = 5
# Longer than the 60 s for which nginx and most load balancers reuse an idle connection.
KEEP_ALIVE_SECONDS = 75
# The headers that we read whose value is a list, and may therefore come as several lines.
_LIST_HEADERS = (
    *(b"accept", b"prefer", b"if-match", b"if-none-match"),
    *(b"content-encoding", b"access-control-request-headers"),
)


def transport_of(scope: Scope) -> asyncio.Transport:
    """Return the transport of a request's connection.

    ASGI itself has no way to drop a connection, or to ask whether it is still there.
    """
    transport: asyncio.Transport = scope[_TRANSPORT]
    return transport


class NoUpgradeProtocol(HttpToolsProtocol):
    """Uvicorn's HTTP protocol, changed to decline every `Upgrade` and carry on in HTTP/1.1.

    Java's HttpClient and `curl --http2` offer h2c with each request. httptools takes the offer as
    accepted and skips the body, so the head is parsed a second time without it. h11 needs no such
    help, but receives large bodies more slowly.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.parser = _ReparsingParser(self)  # type: ignore[assignment]

    def on_message_begin(self) -> None:
        """Begin a request, and put the connection's transport in its ASGI scope."""
        super().on_message_begin()
        self.scope[_TRANSPORT] = self.transport  # type: ignore[literal-required]

    def on_headers_complete(self) -> None:
        """Start handling the request, unless it offers an upgrade and so will be parsed again."""
        if not self.offers_upgrade():
            _join_repeated_lines(self.headers)
            super().on_headers_complete()
            # Older uvicorn misses a `close` in a list, and leaves the caller waiting.
            if self.cycle and not self.parser.should_keep_alive():
                self.cycle.keep_alive = False

    def on_message_complete(self) -> None:
        """End the request's body, unless it offers an upgrade and so will be parsed again."""
        if not self.offers_upgrade():
            super().on_message_complete()

    def offers_upgrade(self) -> bool:
        """Return whether the request being parsed offers to switch to another protocol."""
        return bool(self.parser.should_upgrade()) and self.parser.get_method() != b"CONNECT"

    def head_without_upgrade(self) -> bytes:
        """Return the request line and headers as bytes, without the `Upgrade` header."""
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([*lines, b"", b""])

    def send_400_response(self, msg: str) -> None:
        """Refuse a request that cannot be parsed, with a problem document and not plain text."""
        detail = (
            "The request is not valid HTTP, or its URL is over 64 KiB. Send a long list of names "
            "in a JSON body, or give it as a pattern."
        )
        body = orjson.dumps(problems.problem_document(400, "unreadable_body", detail))
        head = (
            f"HTTP/1.1 400 Bad Request\r\ncontent-type: {problems.MEDIA_TYPE}\r\n"
            f"content-length: {len(body)}\r\nconnection: close\r\n\r\n"
        )
        self.transport.write(head.encode() + body)
        self.transport.close()


def _join_repeated_lines(headers: list[tuple[bytes, bytes]]) -> None:
    """Make one line, in place, of each header that is a list and came as several."""
    if len(dict(headers)) == len(headers):
        return
    for name in _LIST_HEADERS:
        if len(values := [value for key, value in headers if key == name]) > 1:
            headers[:] = [
                *(line for line in headers if line[0] != name),
                (name, b", ".join(values)),
            ]


class _ReparsingParser:
    """An httptools parser that starts a request again, without its offer of an upgrade."""

    def __init__(self, connection: NoUpgradeProtocol) -> None:
        self._connection = connection
        self._inner = connection.parser

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def feed_data(self, data: bytes) -> None:
        """Parse received bytes. If a request offers an upgrade, parse it again without that."""
        while True:
            try:
                return self._inner.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                if not self._connection.offers_upgrade():
                    raise
                data = self._connection.head_without_upgrade() + data[upgrade.args[0] :]
                self._inner = httptools.HttpRequestParser(self._connection)


class RootPathPrefix:
    """ASGI middleware that serves under `root_path`, whether or not the proxy strips it."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app, self._root = app, root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        root, path = self._root, scope["path"]
        # Under the prefix /v1, a stripped path starts with it too.
        has_prefix = f"{path}/".startswith(f"{root}/v1/" if root == "/v1" else f"{root}/")
        scope.update(root_path=root, path=path if has_prefix else root + path)

        async def send_relative_redirects(message: Message) -> None:
            # The scheme and host that reach us are seldom the ones that the caller used.
            if message["type"] == "http.response.start" and message["status"] == 307:
                headers = MutableHeaders(scope=message)
                target = urlsplit(headers["location"])._replace(scheme="", netloc="")
                headers["location"] = "/" + target.geturl().lstrip("/")
            await send(message)

        return await self._app(scope, receive, send_relative_redirects)


class HeadAsGet:
    """ASGI middleware that answers HEAD with the headers of the same GET."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "HEAD":
            return await self._app(scope, receive, send)

        answered = False

        async def headers_only(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                await send(message)
                await send({"type": "http.response.body"})  # this also ends a stream of events
                answered = True

        as_get = {**scope, "method": "GET"}
        try:
            return await self._app(as_get, receive, headers_only)
        finally:
            scope.update(as_get, method="HEAD")
            if answered:  # so a caller who has gone since has missed nothing
                scope.pop("abandoned", None)


class LingeringClose:
    """ASGI middleware that reads and drops the rest of a body after an early reply.

    Many libraries read no reply until they have sent everything, and closing on unread bytes resets
    the connection, which loses the reply.
    """

    def __init__(self, app: ASGIApp, seconds: float) -> None:
        self._app, self._seconds = app, seconds

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        unread = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
        awaits_continue = "expect" in headers  # until the first read sends "100 Continue"

        async def receive_and_track() -> Message:
            nonlocal unread, awaits_continue
            awaits_continue = False
            message = await receive()
            unread = message.get("more_body", False)
            return message

        async def send_then_linger(message: Message) -> None:
            if message["type"] == "http.response.start":
                if unread and awaits_continue:
                    MutableHeaders(scope=message)["connection"] = "close"
            elif unread and not message.get("more_body"):
                await send({**message, "more_body": True})
                deadline = time.monotonic() + self._seconds
                while unread and time.monotonic() < deadline:
                    with anyio.move_on_after(_LINGER_SILENCE_SECONDS) as silence:
                        await receive_and_track()
                    if silence.cancelled_caught:
                        break
                await send({"type": "http.response.body"})
                return transport_of(scope).close() if unread else None
            return await send(message)

        return await self._app(scope, receive_and_track, send_then_linger)


class Drain:
    """A delay between SIGTERM and shutdown, so that load balancers can stop sending requests."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self.has_begun = seconds, False

    def intercept_sigterm(self) -> None:
        """Make SIGTERM shut the server down only after the delay. Ctrl-C still acts at once.

        Call this once uvicorn has its own handler in place.
        """
        shut_down, loop = signal.getsignal(signal.SIGTERM), asyncio.get_running_loop()
        if not self._seconds or not callable(shut_down):
            return

        def begin() -> None:
            if not self.has_begun:
                self.has_begun = True
                _log.info("draining", extra={"seconds": self._seconds})
                loop.call_later(self._seconds, shut_down, signal.SIGTERM, None)

        def on_signal(number: int, frame: FrameType | None) -> None:
            loop.call_soon_threadsafe(begin)

        signal.signal(signal.SIGTERM, on_signal)


class CloseWhileDraining:
    """ASGI middleware that closes each connection after its reply, once SIGTERM has come.

    A caller who keeps connections open then makes the next one to another replica.
    """

    def __init__(self, app: ASGIApp, drain: Drain) -> None:
        self._app, self._drain = app, drain

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_close(message: Message) -> None:
            if self._drain.has_begun and message["type"] == "http.response.start":
                MutableHeaders(scope=message)["connection"] = "close"
            await send(message)

        await self._app(scope, receive, send_with_close)
