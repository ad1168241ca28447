"""What the client raises."""

import re
from typing import Any

import httpx

_Json = dict[str, Any]


class ClientError(Exception):
    """The base of every error raised here."""


class UnreachableError(ClientError):
    """No server answered."""


class TimedOutError(ClientError):
    """A reply, or the end of a job, took longer than allowed. The job carries on."""


class JobFailedError(ClientError):
    """A job failed or was cancelled; `job` has whatever results it reached."""

    def __init__(self, job: _Json) -> None:
        super().__init__(f"Job {job['id']} {job['status']}. {job['error'] or ''}".strip())
        self.job = job

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.job,), vars(self)


class ApiError(ClientError):
    """The server refused; `code` is stable, and the message gives the remedy."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail = status, code, detail

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, self.code, self.detail), vars(self)


class InputError(ApiError):
    """400, 406, 415 or 422."""


class AuthenticationError(ApiError):
    """401."""


class NotFoundError(ApiError):
    """404."""


class NotFittedError(ApiError):
    """409: the model is still being fitted, or could not be."""


class LimitError(ApiError):
    """413."""


class BusyError(ApiError):
    """503, even after waiting as `Retry-After` asked."""


_ERRORS: dict[int, type[ApiError]] = {
    **dict.fromkeys((400, 406, 415, 422), InputError),
    401: AuthenticationError,
    404: NotFoundError,
    409: NotFittedError,
    413: LimitError,
    503: BusyError,
}


def error_of(reply: httpx.Response) -> ApiError:
    kind = _ERRORS.get(reply.status_code, ApiError)
    try:
        return kind(reply.status_code, reply.json()["code"], reply.json()["detail"])
    except (ValueError, KeyError, TypeError):  # from a proxy, or another service altogether
        return unexpected(reply)


def unexpected(reply: httpx.Response) -> ApiError:
    media_type = reply.headers.get("content-type", "no type").partition(";")[0][:80]
    detail = (
        f"{shown(reply.url)} answered {reply.status_code} {reply.reason_phrase} with {media_type}, "
        "which is no reply of widecov's. Check the URL, and any proxy or login page before it."
    )
    return _ERRORS.get(reply.status_code, ApiError)(reply.status_code, "unexpected_reply", detail)


def shown(url: httpx.URL | str) -> str:
    """Without a user name and password."""
    return re.sub(r"//[^/]*@", "//", str(url))
