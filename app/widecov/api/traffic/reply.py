"""Sending a reply that is held in chunks."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import anyio
from fastapi import Response
from starlette.types import Receive, Scope, Send

from widecov.api.traffic.admission import Ticket
from widecov.api.traffic.connection import transport_of
from widecov.formats.base import Chunks

_SEND_BYTES = 2**20


@dataclass(frozen=True)
class Reply:
    chunks: Chunks
    media_type: str = "application/json"
    headers: dict[str, str] = field(default_factory=dict)
    status: int = 200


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
