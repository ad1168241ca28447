"""Serving on for a while after SIGTERM, until load balancers have noticed."""

import asyncio
import logging
import signal
from types import FrameType

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_log = logging.getLogger(__name__)


class Drain:
    def __init__(self, seconds: float) -> None:
        self._seconds, self.has_begun = seconds, False

    def intercept_sigterm(self) -> None:
        """Call once uvicorn has its handler in place. Ctrl-C still stops the server at once."""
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
    """So that a caller who keeps a connection open makes the next one to another replica."""

    def __init__(self, app: ASGIApp, drain: Drain) -> None:
        self._app, self._drain = app, drain

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def closing(message: Message) -> None:
            if self._drain.has_begun and message["type"] == "http.response.start":
                MutableHeaders(scope=message)["connection"] = "close"
            await send(message)

        await self._app(scope, receive, closing)
