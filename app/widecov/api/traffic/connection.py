"""One connection, where uvicorn's own handling falls short."""

import asyncio
from typing import Any

import httptools
from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_TRANSPORT = "widecov.transport"


def transport_of(scope: Scope) -> asyncio.Transport:
    """ASGI has no way to drop a connection, or to ask whether it is still there."""
    transport: asyncio.Transport = scope[_TRANSPORT]
    return transport


class Connection(HttpToolsProtocol):
    """Declines every `Upgrade`, and carries on in HTTP/1.1 as the standard allows.

    Java's HttpClient and `curl --http2` offer h2c with each request. httptools takes the offer as
    accepted and skips the body, so the head is parsed a second time without it. h11 needs no such
    help, but receives large bodies more slowly.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.parser = _Parser(self)  # type: ignore[assignment]

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self.scope[_TRANSPORT] = self.transport  # type: ignore[literal-required]

    def on_headers_complete(self) -> None:
        if not self.offers_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.offers_upgrade():
            super().on_message_complete()

    def offers_upgrade(self) -> bool:
        return bool(self.parser.should_upgrade()) and self.parser.get_method() != b"CONNECT"

    def head_without_upgrade(self) -> bytes:
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([*lines, b"", b""])


class _Parser:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._inner = connection.parser

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def feed_data(self, data: bytes) -> None:
        while True:
            try:
                return self._inner.feed_data(data)
            except httptools.HttpParserUpgrade as upgrade:
                if not self._connection.offers_upgrade():
                    raise
                data = self._connection.head_without_upgrade() + data[upgrade.args[0] :]
                self._inner = httptools.HttpRequestParser(self._connection)
