"""One request's body in, and its work off the event loop, within the memory budget."""

import contextlib
import io
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import anyio
import numpy as np
from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from widecov.api.state import Service, service_of
from widecov.api.traffic.admission import ShortOfMemoryError, Ticket
from widecov.api.traffic.limits import Cost
from widecov.api.traffic.reply import BudgetedResponse, Reply
from widecov.errors import (
    LimitError,
    UnavailableError,
    UnreadableError,
    UnsupportedTypeError,
    quote,
)
from widecov.formats.envelopes.compressed import gunzip
from widecov.settings import Settings
from widecov.tables.reading import Reading

_OVERHEAD_BYTES = 2**20
_READ_AHEAD_BYTES = 2**23
_QUICK_BODY_BYTES, _QUICK_BYTES, _QUICK_OPERATIONS = 2**20, 2**24, 2e8


class _NotQuickError(UnavailableError):
    """A small body turned out to be much work, which must start again in the heavy lane."""


@dataclass
class Upload:
    """What a worker thread gets. It must not touch the request itself."""

    content_type: str
    accept: str | None
    query: list[tuple[str, str]]
    settings: Settings
    ticket: Ticket
    timings: dict[str, float]
    max_bytes: int
    gzipped: bool
    body: bytes = b""
    quick: bool = False  # running where nothing may take long

    def reading(self) -> Reading:
        depth = self.settings.max_json_depth
        return Reading(max_bytes=self.max_bytes, max_depth=depth, claim=self.claim)

    def content(self) -> bytes:
        return gunzip(self.body, self.reading()) if self.gzipped else self.body

    def claim(self, size: int) -> None:
        self._check_lane(Cost(0, self.ticket.used + size))
        self.ticket.claim(size)

    def admit(self, cost: Cost) -> None:
        """Reserve what the rest of the work needs. It never restarts now, so the body goes."""
        self._check_lane(cost)
        self.ticket.hold(_OVERHEAD_BYTES + cost.memory)
        self.body = b""

    def _check_lane(self, cost: Cost) -> None:
        if self.quick and (cost.memory > _QUICK_BYTES or cost.operations > _QUICK_OPERATIONS):
            raise _NotQuickError("busy", "This request belongs in the heavy lane.")

    @contextlib.contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.timings[stage] = time.perf_counter() - started


async def exchange(
    request: Request, work: Callable[[Upload], Reply], *, limit: str = "max_body_bytes"
) -> Response:
    """`limit` names the setting that bounds the body."""
    service, headers = service_of(request), request.headers
    coding = headers.get("content-encoding", "identity").strip().lower()
    if coding not in ("identity", "gzip", "x-gzip"):
        raise UnsupportedTypeError(
            "unsupported_media_type", f"Content-Encoding {quote(coding)} cannot be read. Use gzip."
        )
    ticket = Ticket(service.budget)
    upload = Upload(
        headers.get("content-type", ""),
        headers.get("accept"),
        request.query_params.multi_items(),
        service.settings,
        ticket,
        request.scope["timings"],
        getattr(service.settings, limit),
        coding != "identity",
    )
    try:
        with upload.timed("receive"):
            upload.body = await _receive(request, upload, limit)
        reply = await _run(service, work, upload)
    except BaseException:
        ticket.hold(0)
        raise
    finally:
        upload.body = b""
    return BudgetedResponse(reply, ticket, service.settings.stall_seconds)


async def _receive(request: Request, upload: Upload, limit: str) -> bytes:
    def check(size: int) -> int:
        if size > upload.max_bytes:
            raise LimitError(
                "body_too_large",
                f"A body may hold {upload.max_bytes:,} bytes; this one has at least {size:,}. "
                f"Send less, use a binary format, or raise WIDECOV_{limit.upper()}.",
            )
        return size

    declared = check(int(request.headers.get("content-length", 0)))

    async def make_room(size: int) -> int:
        """Only a little ahead of what has arrived, or a bare header could take the budget."""
        room = max(check(size), min(declared, size + _READ_AHEAD_BYTES))
        await upload.ticket.wait_for(_OVERHEAD_BYTES + room)
        return room

    room = await make_room(0)
    body, stall = io.BytesIO(), upload.settings.stall_seconds
    try:
        with anyio.fail_after(stall) as timer:
            async for chunk in request.stream():
                if body.tell() + len(chunk) > room:
                    room = await make_room(body.tell() + len(chunk))
                body.write(chunk)
                timer.deadline = anyio.current_time() + stall
    except (TimeoutError, ClientDisconnect):
        raise UnreadableError(
            "incomplete_body",
            f"The body stopped after {body.tell():,} bytes. Send it again, whole, with no pause "
            f"longer than {stall:g} s.",
        ) from None
    return body.getvalue()


async def _run(service: Service, work: Callable[[Upload], Reply], upload: Upload) -> Reply:
    def attempt() -> Reply:
        upload.ticket.used = _OVERHEAD_BYTES + len(upload.body)
        # Overflow is found by checking the results, which can say which one it was.
        with np.errstate(all="ignore"):
            return work(upload)

    upload.quick = len(upload.body) <= _QUICK_BODY_BYTES
    while True:
        try:
            lane = service.quick_lane if upload.quick else service.heavy_lane
            return await anyio.to_thread.run_sync(attempt, limiter=lane)
        except _NotQuickError:
            upload.quick = False
            continue
        except ShortOfMemoryError as shortage:
            # Half as much again, since readers claim as they go.
            needed = min(shortage.needed * 3 // 2, max(shortage.needed, service.budget.total // 2))
        upload.ticket.shrink_to(_OVERHEAD_BYTES + len(upload.body))
        await upload.ticket.wait_for(needed)
