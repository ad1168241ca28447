"""Errors as RFC 9457 problem documents."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import compile_path

from widecov.errors import WidecovError, quote
from widecov.estimation.options.parsing import invalid

MEDIA_TYPE = "application/problem+json"
_LONGEST_DETAIL = 1500  # bytes, which keeps the whole document under 2 KB
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}
# Spelled out where Python releases disagree on the phrase.
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}


def problem_document(status: int, code: str, detail: str) -> dict[str, Any]:
    """Return the body of a problem document, with a long `detail` cut short."""
    return {
        "type": "about:blank",
        "title": _TITLES.get(status, HTTPStatus(status).phrase),
        "status": status,
        "code": code,
        "detail": detail.encode(errors="replace")[:_LONGEST_DETAIL].decode(errors="ignore"),
    }


def problem_response(
    status: int, code: str, detail: str, headers: Mapping[str, str] | None = None
) -> Response:
    """Return an error response that holds a problem document, with its status's usual headers."""
    all_headers = {**_HEADERS.get(status, {}), **(headers or {})}
    return Response(
        orjson.dumps(problem_document(status, code, detail)), status, all_headers, MEDIA_TYPE
    )


def install_error_handlers(app: FastAPI) -> None:
    """Make the application answer refusals and unknown routes with problem documents."""
    for kind in (WidecovError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _handle)


async def _handle(request: Request, error: Exception) -> Response:
    """Turn a refusal, a failed validation or a routing error into a problem response."""
    if isinstance(error, RequestValidationError):
        error = invalid("invalid_option", error.errors())
    if isinstance(error, WidecovError):
        request.scope["problem_code"] = error.code
        return problem_response(error.status, error.code, error.detail)
    assert isinstance(error, HTTPException)
    return _routing_response(request, error)


def _routing_response(request: Request, error: HTTPException) -> Response:
    """Return the problem document for a path or a method that matches no route."""
    code = HTTPStatus(error.status_code).name.lower()
    detail = f"{request.method[:16]} {quote(request.scope['path'], 80)} is not a route. See /docs."
    headers = (
        {"Allow": _allowed_methods(request, error)} if error.status_code == 405 else error.headers
    )
    return problem_response(error.status_code, code, detail, headers)


def _allowed_methods(request: Request, error: HTTPException) -> str:
    """Return the `Allow` header of a 405: the methods of every route that matches the path.

    The router's own header names only those of the first route that matches.
    """
    path = request.scope["path"].removeprefix(request.scope["root_path"])
    methods = set((error.headers or {}).get("Allow", "GET").replace(",", " ").split())
    for template, operations in request.app.openapi()["paths"].items():
        if compile_path(template)[0].match(path):
            methods |= set(map(str.upper, operations))
    return ", ".join(sorted(methods | {"HEAD"} if "GET" in methods else methods))
