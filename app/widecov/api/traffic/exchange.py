"""One request's body in, and its work off the event loop, for as long as its caller waits.

Sending a reply that is held in chunks.

A query string as options.
"""

import asyncio
import contextlib
import io
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import anyio
from fastapi import Request, Response
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from widecov.api.state import service_of
from widecov.api.traffic.admission import Ticket
from widecov.api.traffic.http_conventions import transport_of
from widecov.api.traffic.request_guard import OVERHEAD_BYTES, AbandonedError, RequestGuard
from widecov.errors import LimitError, UnreadableError, UnsupportedTypeError, quote
from widecov.estimation.options.parsing import OptionsModel, given_twice, list_fields
from widecov.estimation.options.requests import split_list
from widecov.formats.base import Chunks
from widecov.formats.envelopes.compressed import decompress
from widecov.runtime.process import enlarged
from widecov.tables.reader_settings import reading_under

T = TypeVar("T")

_READ_AHEAD_BYTES = 2**23
_SEND_BYTES = 2**20


@dataclass(frozen=True)
class Upload:
    """What a worker thread gets. It must not touch the request itself."""

    content_type: str
    accept: str | None
    query: list[tuple[str, str]]
    gzipped: bool
    guard: RequestGuard

    def content(self) -> bytes:
        body = self.guard.body
        return decompress("gzip", body, reading_under(self.guard)) if self.gzipped else body


@dataclass(frozen=True)
class Reply:
    chunks: Chunks
    media_type: str = "application/json"
    headers: dict[str, str] = field(default_factory=dict)
    status: int = 200


def from_query(pairs: Iterable[tuple[str, str]], options: type[OptionsModel]) -> dict[str, Any]:
    """An option that takes a list may be repeated."""
    given: dict[str, Any] = {}
    for key, value in pairs:
        if key not in given:
            given[key] = value
        elif key in list_fields(options):
            given[key] = split_list(given[key]) + split_list(value)
        elif given[key] != value:
            raise given_twice(key)
    return given


async def exchange(
    request: Request, work: Callable[[Upload], Reply], *, limit: str = "max_body_bytes"
) -> Response:
    reply, ticket = await perform(request, work, limit=limit)
    return BudgetedResponse(reply, ticket, service_of(request).settings.stall_seconds)


async def perform(
    request: Request, work: Callable[[Upload], T], *, limit: str = "max_body_bytes"
) -> tuple[T, Ticket]:
    """The result, and the ticket, still to be closed. `limit` is the setting that bounds a body."""
    service, headers, timings = service_of(request), request.headers, request.scope["timings"]
    coding = headers.get("content-encoding", "identity").strip().lower()
    if coding not in ("identity", "gzip", "x-gzip"):
        raise UnsupportedTypeError(
            "unsupported_media_type", f"Content-Encoding {quote(coding)} cannot be read. Use gzip."
        )
    guard = RequestGuard(service, getattr(service.settings, limit), timings)
    upload = Upload(
        headers.get("content-type", ""),
        headers.get("accept"),
        request.query_params.multi_items(),
        coding != "identity",
        guard,
    )
    try:
        started = time.perf_counter()
        guard.body = await _receive(request, guard, limit)
        timings["receive"] = time.perf_counter() - started
        # With the body read, the next message can only be the disconnect.
        departure = asyncio.ensure_future(request.receive())
        departure.add_done_callback(lambda _: guard.abandon())
        try:
            result = await guard.run(lambda: work(upload))
        finally:
            departure.cancel()  # which also stops the work, if a shutdown has cancelled us
    except BaseException:
        guard.ticket.close()
        raise
    finally:
        guard.body = b""
    return result, guard.ticket


async def _receive(request: Request, guard: RequestGuard, limit: str) -> bytes:
    def check(size: int) -> int:
        if size > guard.max_bytes:
            raise LimitError(
                "body_too_large",
                f"A body may hold {guard.max_bytes:,} bytes; this one has at least {size:,}. "
                f"Send less, use a binary format, or raise WIDECOV_{limit.upper()}.",
            )
        return size

    declared = check(int(request.headers.get("content-length", 0)))

    async def make_room(size: int) -> int:
        """Only a little ahead of what has arrived, or a bare header could take the budget."""
        room = max(check(size), min(declared, size + _READ_AHEAD_BYTES))
        await guard.ticket.wait_for(OVERHEAD_BYTES + room, guard.require_caller)
        return room

    room, stall = await make_room(0), guard.settings.stall_seconds
    with contextlib.ExitStack() as buffers:  # closed, so that a refusal's traceback holds none
        body, is_growing = buffers.enter_context(io.BytesIO()), True
        try:
            with anyio.fail_after(stall) as timer:
                async for chunk in request.stream():
                    if body.tell() + len(chunk) > room:
                        room = await make_room(body.tell() + len(chunk))
                        if is_growing and declared:  # and now the header is worth believing
                            body, is_growing = (
                                buffers.enter_context(enlarged(body, declared)),
                                False,
                            )
                    body.write(chunk)
                    timer.deadline = anyio.current_time() + stall
        except ClientDisconnect:
            raise AbandonedError from None
        except TimeoutError:
            raise UnreadableError(
                "incomplete_body",
                f"The body stopped after {body.tell():,} bytes. Send it again, whole, with no "
                f"pause longer than {stall:g} s.",
            ) from None
        body.truncate()
        return body.getvalue()


class BudgetedResponse(Response):
    """Sends chunks without joining them, and holds the ticket until they are gone."""

    def __init__(self, reply: Reply, ticket: Ticket, stall_seconds: float) -> None:
        length = sum(map(len, reply.chunks))
        headers = {**reply.headers, "Content-Length": str(length)}
        super().__init__(None, reply.status, headers, reply.media_type)
        self._chunks, self._ticket, self._stall_seconds = reply.chunks, ticket, stall_seconds
        ticket.shrink_to(_SEND_BYTES + length)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = {"status": self.status_code, "headers": self.raw_headers}
        transport = transport_of(scope)
        try:
            with anyio.move_on_after(self._stall_seconds) as timer:
                await send({"type": "http.response.start", **start})
                for piece in _pieces(self._chunks):
                    await send({"type": "http.response.body", "body": piece, "more_body": True})
                    timer.deadline = anyio.current_time() + self._stall_seconds
                    if transport.is_closing():
                        break
                else:
                    return await send({"type": "http.response.body"})
        finally:
            self._chunks.clear()
            self._ticket.close()
        transport.abort()  # closing would wait for a stalled caller to take what is buffered
        await receive()  # the disconnect
        scope["abandoned"] = True
        return None


def _pieces(chunks: Chunks) -> Iterator[bytes]:
    """Small chunks gathered and large ones cut, so that writes are neither many nor long.

    Each is a copy: a view that waits in the socket's buffer would keep its whole array alive.
    """
    small: Chunks = []
    for chunk in chunks:
        if len(chunk) < 2**14 and len(small) < 256:
            small.append(chunk)
            continue
        if small:
            yield b"".join(small)
            small.clear()
        view = memoryview(chunk)
        for start in range(0, len(view), _SEND_BYTES):
            yield bytes(view[start : start + _SEND_BYTES])
    if small:
        yield b"".join(small)
