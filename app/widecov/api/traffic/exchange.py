"""One request's body in, and its work off the event loop, for as long as its caller waits."""

import asyncio
import contextlib
import io
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import anyio
from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from widecov.api.state import service_of
from widecov.api.traffic.admission import Ticket
from widecov.api.traffic.reply import BudgetedResponse, Reply
from widecov.api.traffic.request_guard import OVERHEAD_BYTES, AbandonedError, RequestGuard
from widecov.errors import LimitError, UnreadableError, UnsupportedTypeError, quote
from widecov.formats.envelopes.compressed import decompress
from widecov.runtime.process import enlarged
from widecov.tables.reader_settings import reading_under

T = TypeVar("T")

_READ_AHEAD_BYTES = 2**23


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
