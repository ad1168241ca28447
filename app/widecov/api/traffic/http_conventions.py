"""What proxies and HTTP libraries expect of any server: a prefix, HEAD, and a patient refusal."""

import time
from urllib.parse import urlsplit

import anyio
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from widecov.api.traffic.connection import transport_of

_LINGER_SILENCE_SECONDS = 5


class Prefix:
    """Serves under `root_path`, whether or not the proxy strips it."""

    def __init__(self, app: ASGIApp, root_path: str) -> None:
        self._app, self._root = app, root_path

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        root, path = self._root, scope["path"]
        # Under the prefix /v1, a stripped path starts with it too.
        kept = f"{path}/".startswith(f"{root}/v1/" if root == "/v1" else f"{root}/")
        scope.update(root_path=root, path=path if kept else root + path)

        async def relative(message: Message) -> None:
            # The scheme and host that reach us are seldom the ones that the caller used.
            if message["type"] == "http.response.start" and message["status"] == 307:
                headers = MutableHeaders(scope=message)
                target = urlsplit(headers["location"])._replace(scheme="", netloc="")
                headers["location"] = "/" + target.geturl().lstrip("/")
            await send(message)

        return await self._app(scope, receive, relative)


class Head:
    """Answers HEAD with the headers of the GET."""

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
                await send({"type": "http.response.body"})  # which also ends a stream of events
                answered = True

        as_get = {**scope, "method": "GET"}
        try:
            return await self._app(as_get, receive, headers_only)
        finally:
            scope.update(as_get, method="HEAD")
            if answered:  # so a caller who has gone since has missed nothing
                scope.pop("abandoned", None)


class Linger:
    """After an early reply, reads and drops the rest of the body.

    Many libraries read no reply until they have sent everything, and closing on unread bytes
    resets the connection, which loses the reply.
    """

    def __init__(self, app: ASGIApp, seconds: float) -> None:
        self._app, self._seconds = app, seconds

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        unread = "transfer-encoding" in headers or headers.get("content-length", "0") != "0"
        uninvited = "expect" in headers  # the caller waits for a 100, which the first read sends

        async def tracked() -> Message:
            nonlocal unread, uninvited
            uninvited = False
            message = await receive()
            unread = message.get("more_body", False)
            return message

        async def patient(message: Message) -> None:
            if message["type"] == "http.response.start":
                if unread and uninvited:
                    MutableHeaders(scope=message)["connection"] = "close"
            elif unread and not message.get("more_body"):
                await send({**message, "more_body": True})
                deadline = time.monotonic() + self._seconds
                while unread and time.monotonic() < deadline:
                    with anyio.move_on_after(_LINGER_SILENCE_SECONDS) as silence:
                        await tracked()
                    if silence.cancelled_caught:
                        break
                await send({"type": "http.response.body"})
                return transport_of(scope).close() if unread else None
            return await send(message)

        return await self._app(scope, tracked, patient)
