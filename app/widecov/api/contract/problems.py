"""Errors as RFC 9457 problem documents."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from http import HTTPStatus
from typing import Any

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from widecov.errors import UnusableError, WidecovError, quote

MEDIA_TYPE = "application/problem+json"
_LONGEST_DETAIL = 1500  # bytes, which keeps the whole document under 2 KB
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}
# Spelled out where Python releases disagree on the phrase.
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}


def document(status: int, code: str, detail: str) -> dict[str, Any]:
    return {
        "type": "about:blank",
        "title": _TITLES.get(status, HTTPStatus(status).phrase),
        "status": status,
        "code": code,
        "detail": detail.encode(errors="replace")[:_LONGEST_DETAIL].decode(errors="ignore"),
    }


def problem(
    status: int, code: str, detail: str, headers: Mapping[str, str] | None = None
) -> Response:
    all_headers = {**_HEADERS.get(status, {}), **(headers or {})}
    return Response(orjson.dumps(document(status, code, detail)), status, all_headers, MEDIA_TYPE)


def invalid(code: str, errors: Sequence[Any], known: Collection[str] = ()) -> UnusableError:
    """pydantic's errors in a few sentences, each naming its field and none echoing the data."""
    sentences: dict[str, str] = {}
    # Where a field takes one value or a list, the complaint about the other shape is noise.
    for error in sorted(errors, key=lambda error: (-len(error["loc"]), "_type" in error["type"])):
        path = [p for p in error["loc"] if not isinstance(p, str) or not _is_union_tag(p)]
        field = ".".join(str(part)[:40] for part in path) or "body"
        if any(earlier == field or earlier.startswith(field + ".") for earlier in sentences):
            continue
        if error["type"] == "extra_forbidden":
            close = difflib.get_close_matches(field, list(known), n=1)
            hint = f"Did you mean `{close[0]}`?" if close else "/docs lists the valid ones."
            sentences[field] = f"{quote(field, 80)} is not a known option or field. {hint}"
        else:
            value = error.get("input")
            shown = f"; it is {quote(value)}" if isinstance(value, str | int | float) else ""
            sentences[field] = f"`{field}`: {error['msg'][:400]}{shown}."
    return UnusableError(code, " ".join(list(sentences.values())[:3]))


def _is_union_tag(part: str) -> bool:
    return "[" in part or part.startswith("constrained-") or part in ("query", "header", "path")


def _refusal(request: Request, error: Exception) -> Response:
    assert isinstance(error, WidecovError)
    request.scope["problem_code"] = error.code
    return problem(error.status, error.code, error.detail)


def _routing(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    code = HTTPStatus(error.status_code).name.lower()
    detail = f"{request.method[:16]} {quote(request.scope['path'], 80)} is not a route. See /docs."
    return problem(error.status_code, code, detail, error.headers)


async def _handle(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = invalid("invalid_option", error.errors())
    return (_refusal if isinstance(error, WidecovError) else _routing)(request, error)


def install_handlers(app: FastAPI) -> None:
    for kind in (WidecovError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _handle)
