"""One request's body in, and its work off the event loop, within the memory budget."""

import contextlib
import io
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import anyio
from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from widecov.api.state import Service, service_of
from widecov.api.traffic.admission import ShortOfMemoryError, Ticket
from widecov.api.traffic.limits import check_cost
from widecov.api.traffic.reply import BudgetedResponse, Reply
from widecov.errors import (
    LimitError,
    UnavailableError,
    UnreadableError,
    UnsupportedTypeError,
    quote,
)
from widecov.formats.envelopes.compressed import gunzip
from widecov.guard import Cost, Guard
from widecov.tables.reading import reading_under

_OVERHEAD_BYTES = 2**20
_READ_AHEAD_BYTES = 2**23
_QUICK_BODY_BYTES, _QUICK_BYTES, _QUICK_OPERATIONS = 2**20, 2**24, 2e8


class _NotQuickError(UnavailableError):
    """A small body turned out to be much work, which must start again in the heavy lane."""


class RequestGuard(Guard):
    """Holds one request's work to the settings' limits and the memory budget, and times it."""

    def __init__(self, service: Service, max_bytes: int, timings: dict[str, float]) -> None:
        self.settings, self.ticket = service.settings, Ticket(service.budget)
        self.max_bytes, self.max_depth = max_bytes, service.settings.max_json_depth
        self.quick = False  # running where nothing may take long
        self.body = b""  # kept for as long as the work may have to start again
        self._timings = timings

    def claim(self, size: int) -> None:
        self._check_lane(Cost(0, self.ticket.used + size))
        self.ticket.claim(size)

    def admit(self, cost: Cost) -> None:
        check_cost(cost, self.settings)
        self._check_lane(cost)
        self.ticket.hold(_OVERHEAD_BYTES + cost.memory)
        self.body = b""

    def _check_lane(self, cost: Cost) -> None:
        if self.quick and (cost.memory > _QUICK_BYTES or cost.operations > _QUICK_OPERATIONS):
            raise _NotQuickError("busy", "This request belongs in the heavy lane.")

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        started = time.perf_counter()
        with super().stage(name):
            yield
        self._timings[name] = self._timings.get(name, 0) + time.perf_counter() - started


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
        return gunzip(body, reading_under(self.guard)) if self.gzipped else body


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
    guard = RequestGuard(service, getattr(service.settings, limit), request.scope["timings"])
    upload = Upload(
        headers.get("content-type", ""),
        headers.get("accept"),
        request.query_params.multi_items(),
        coding != "identity",
        guard,
    )
    try:
        with guard.stage("receive"):
            guard.body = await _receive(request, guard, limit)
        reply = await _run(service, lambda: work(upload), guard)
    except BaseException:
        guard.ticket.hold(0)
        raise
    finally:
        guard.body = b""
    return BudgetedResponse(reply, guard.ticket, service.settings.stall_seconds)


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
        await guard.ticket.wait_for(_OVERHEAD_BYTES + room)
        return room

    room = await make_room(0)
    body, stall = io.BytesIO(), guard.settings.stall_seconds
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


async def _run(service: Service, work: Callable[[], Reply], guard: RequestGuard) -> Reply:
    def attempt() -> Reply:
        guard.ticket.used = _OVERHEAD_BYTES + len(guard.body)
        return work()

    guard.quick = len(guard.body) <= _QUICK_BODY_BYTES
    while True:
        try:
            lane = service.quick_lane if guard.quick else service.heavy_lane
            return await anyio.to_thread.run_sync(attempt, limiter=lane)
        except _NotQuickError:
            guard.quick = False
            continue
        except ShortOfMemoryError as shortage:
            # Half as much again, since readers claim as they go.
            needed = min(shortage.needed * 3 // 2, max(shortage.needed, service.budget.total // 2))
        guard.ticket.shrink_to(_OVERHEAD_BYTES + len(guard.body))
        await guard.ticket.wait_for(needed)
