"""The middleware that gives every request an id, a Server-Timing header, a log line and metrics."""

import asyncio
import functools
import logging
import re
import secrets
import time
from http import HTTPMethod

from prometheus_client import Counter, Histogram
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from widecov.api.contract.problems import problem_response
from widecov.api.telemetry import metrics
from widecov.api.traffic.request_guard import AbandonedError

_log = logging.getLogger(__name__)
_VALID_ID = re.compile(r"[\w.:-]{1,128}", re.ASCII)
# W3C Trace Context. A later version may add fields, and ids of zeros are not valid.
_TRACEPARENT = re.compile(
    r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(-.*)?"
)
_CALLER_LEFT = 499  # as nginx logs it
_PROBES = ("/healthz", "/readyz", "/metrics")


class Telemetry:
    """ASGI middleware that identifies, times, logs and counts each request.

    It also answers an unexpected exception, or a cancellation at shutdown, with a problem document.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        request_id = headers.get("x-request-id", "")
        request_id = request_id if _VALID_ID.fullmatch(request_id) else secrets.token_hex(8)
        ids = {"request_id": request_id}
        if parent := _TRACEPARENT.fullmatch(headers.get("traceparent", "")):
            ids["trace_id"] = parent[1]
        started, status = time.perf_counter(), 0
        timings: dict[str, float] = scope.setdefault("timings", {})

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, timings["total"] = message["status"], time.perf_counter() - started
                timing = ", ".join(f"{key};dur={1e3 * value:.2f}" for key, value in timings.items())
                message["headers"] = [
                    *message.get("headers", ()),
                    (b"x-request-id", request_id.encode()),
                    (b"server-timing", timing.encode()),
                    (b"x-content-type-options", b"nosniff"),
                ]
            await send(message)

        try:
            await self._app(scope, receive, send_with_headers)
        except AbandonedError:
            scope["abandoned"] = True
        except asyncio.CancelledError:  # uvicorn's way to end the grace of a shutdown
            if not status:
                scope["problem_code"] = "shutting_down"
                detail = "The server is shutting down, and could not finish in time. Send it again."
                await problem_response(503, "shutting_down", detail)(
                    scope, receive, send_with_headers
                )
        except Exception as error:
            _log.exception("request_failed", extra=ids)
            if not status and isinstance(error, MemoryError):
                detail = "The server ran out of memory. Try again, or send less."
                await problem_response(503, "busy", detail)(scope, receive, send_with_headers)
            elif not status:
                detail = f"This is a fault in widecov. Its log has the trace, under {request_id}."
                await problem_response(500, "internal_error", detail)(
                    scope, receive, send_with_headers
                )
        finally:
            _log_and_count(scope, ids, status, time.perf_counter() - started)
        return None


@functools.cache
def _metrics_of(method: str, route: str, status: int) -> tuple[Counter, Histogram]:
    """Return the counter and the histogram of one kind of request."""
    return metrics.REQUESTS.labels(method, route, status), metrics.SECONDS.labels(route)


def _log_and_count(scope: Scope, ids: dict[str, str], status: int, seconds: float) -> None:
    """Write a finished request's log line, and add the request to the metrics."""
    # Only the route's template is logged: a path or a query string may hold names or keys.
    route = getattr(scope.get("route"), "path", "other")
    method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other"
    if scope.get("abandoned"):
        status, scope["problem_code"] = _CALLER_LEFT, "abandoned"
        metrics.ABANDONED.labels(route).inc()
    count, durations = _metrics_of(method, route, status)
    count.inc()
    durations.observe(seconds)
    fields = {**ids, "method": method, "route": route, "status": status}
    fields |= {"code": scope.get("problem_code"), "ms": round(1e3 * seconds, 1)}
    _log.log(logging.DEBUG if route in _PROBES else logging.INFO, "request", extra=fields)
