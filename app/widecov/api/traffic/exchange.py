"""One request from its body to its reply: receive it, work on a thread, and send the result.

The body and the reply count against the memory budget, and the work stops if the caller leaves.
"""

import asyncio
import contextlib
import io
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import anyio
from fastapi import Request, Response
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from widecov.api.state import service_of
from widecov.api.traffic.admission import MemoryReservation
from widecov.api.traffic.http_conventions import transport_of
from widecov.api.traffic.preferences import preferences
from widecov.api.traffic.request_guard import OVERHEAD_BYTES, AbandonedError, RequestGuard
from widecov.errors import LimitError, UnreadableError, UnsupportedTypeError, quote
from widecov.estimation.options.parsing import OptionsModel, given_twice, list_fields
from widecov.estimation.options.requests import split_list
from widecov.formats.base import Chunks
from widecov.formats.envelopes.compressed import decompress
from widecov.runtime.process import enlarge_buffer
from widecov.tables.reader_settings import guarded_reading

T = TypeVar("T")

_READ_AHEAD_BYTES = 2**23
_SEND_BYTES = 2**20
_TINY_BODY_BYTES = 2**16
_UNWATCHED_BYTES = 2**14  # a reply that the socket takes whole, and so cannot stall


@dataclass(frozen=True)
class Upload:
    """A received request's body, query and content headers, for use on a worker thread.

    That thread must not touch the `Request` itself, which belongs to the event loop.
    """

    content_type: str
    accept: str | None
    prefers_minimal: bool
    query: list[tuple[str, str]]
    gzipped: bool
    guard: RequestGuard

    def content(self) -> bytes:
        """Return the request's body, decompressed if it was sent with gzip."""
        body = self.guard.body
        return decompress("gzip", body, guarded_reading(self.guard)) if self.gzipped else body


@dataclass(frozen=True)
class Reply:
    """An encoded reply that is yet to be sent: its body in chunks, its headers and its status."""

    chunks: Chunks
    media_type: str = "application/json"
    headers: dict[str, str] = field(default_factory=dict)
    status: int = 200


def options_from_query(
    pairs: Iterable[tuple[str, str]], options: type[OptionsModel]
) -> dict[str, Any]:
    """Turn a query string's pairs into a dict of options.

    An option that takes a list may be repeated. Any other is refused if it is given two values.
    """
    given: dict[str, Any] = {}
    for key, value in pairs:
        if key not in given:
            given[key] = value
        elif key in list_fields(options):
            given[key] = split_list(given[key]) + split_list(value)
        elif given[key] != value:
            raise given_twice(key)
    return given


def has_tiny_body(request: Request) -> bool:
    """Tell whether a request's headers promise so small a body that the event loop may read it."""
    length = int(request.headers.get("content-length", 0))
    return length <= _TINY_BODY_BYTES and "transfer-encoding" not in request.headers


async def respond(
    request: Request,
    work: Callable[[Upload], Reply],
    *,
    limit: str = "max_body_bytes",
    first_try: Callable[[Upload], Awaitable[Reply | None]] | None = None,
) -> Response:
    """Answer a request: receive its body, run `work`, and send the reply that it returns.

    The keywords are those of `receive_and_run`.
    """
    reply, reservation = await receive_and_run(request, work, limit=limit, first_try=first_try)
    if sum(map(len, reply.chunks)) <= _UNWATCHED_BYTES:
        reservation.close()
        return Response(b"".join(reply.chunks), reply.status, reply.headers, reply.media_type)
    return _BudgetedResponse(reply, reservation, service_of(request).settings.stall_seconds)


async def receive_and_run(
    request: Request,
    work: Callable[[Upload], T],
    *,
    limit: str = "max_body_bytes",
    first_try: Callable[[Upload], Awaitable[T | None]] | None = None,
) -> tuple[T, MemoryReservation]:
    """Receive a request's body, run `work` on a thread, and return its result.

    The request's memory reservation is returned too, and must be closed. `limit` names the setting
    that bounds the body's size. A `first_try` is awaited on the event loop before that, and any
    result of it is returned instead.
    """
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
        preferences(headers.get("prefer")).is_minimal,
        request.query_params.multi_items(),
        coding != "identity",
        guard,
    )
    try:
        started = time.perf_counter()
        guard.body = await _receive(request, guard, limit)
        timings["receive"] = time.perf_counter() - started
        if first_try and (early := await first_try(upload)) is not None:
            return early, guard.reservation
        # With the body read, the next message can only be the disconnect.
        disconnect = asyncio.ensure_future(request.receive())
        disconnect.add_done_callback(lambda _: guard.abandon())
        try:
            result = await guard.run(lambda: work(upload))
        finally:
            disconnect.cancel()  # this also stops the work, if a shutdown has cancelled the request
    except BaseException:
        guard.reservation.close()
        raise
    finally:
        guard.body = b""
    return result, guard.reservation


async def _receive(request: Request, guard: RequestGuard, limit: str) -> bytes:
    """Read the whole body, reserving memory as it arrives. Refuse one too large, or stalled."""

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
        """Reserve memory for `size` bytes of body and a little more, and return the room.

        Reserving all of Content-Length would let a bare header take the whole budget.
        """
        room = max(check(size), min(declared, size + _READ_AHEAD_BYTES))
        await guard.reservation.wait_for(OVERHEAD_BYTES + room, guard.require_caller)
        return room

    room, stall = await make_room(0), guard.settings.stall_seconds
    with contextlib.ExitStack() as buffers:  # closed, so that a refusal's traceback holds none
        body, is_growing = buffers.enter_context(io.BytesIO()), True
        try:
            async with asyncio.timeout(stall) as timer:
                async for chunk in request.stream():
                    if body.tell() + len(chunk) > room:
                        room = await make_room(body.tell() + len(chunk))
                        if is_growing and declared:  # enough has come to trust Content-Length
                            body = buffers.enter_context(enlarge_buffer(body, declared))
                            is_growing = False
                    body.write(chunk)
                    if body.tell() != declared:
                        timer.reschedule(asyncio.get_running_loop().time() + stall)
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


class _BudgetedResponse(Response):
    """A response that sends its chunks unjoined, and frees their memory once they are sent."""

    def __init__(self, reply: Reply, reservation: MemoryReservation, stall_seconds: float) -> None:
        length = sum(map(len, reply.chunks))
        headers = {**reply.headers, "Content-Length": str(length)}
        super().__init__(None, reply.status, headers, reply.media_type)
        self._chunks, self._reservation, self._stall_seconds = (
            reply.chunks,
            reservation,
            stall_seconds,
        )
        reservation.shrink_to(_SEND_BYTES + length)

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
            self._reservation.close()
        transport.abort()  # closing would wait for a stalled caller to take what is buffered
        await receive()  # the disconnect
        scope["abandoned"] = True
        return None


def _pieces(chunks: Chunks) -> Iterator[bytes]:
    """Yield a reply's body as pieces to write, with small chunks joined and large ones cut.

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
