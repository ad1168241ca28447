"""The errors that the client raises, and how an HTTP reply becomes one."""

import re
from typing import Any

import httpx

_Json = dict[str, Any]


class ClientError(Exception):
    """The base class of the client's errors, all of which can be pickled."""


class UnreachableError(ClientError):
    """No server answered at the client's URL, or the connection was lost on every retry."""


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
    """The server refused a request.

    Attributes:
        status: The HTTP status.
        code: A short name that stays the same between releases, such as "missing_values".
        detail: The message, which gives the remedy.
    """

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail = status, code, detail

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.status, self.code, self.detail), vars(self)


class InputError(ApiError):
    """The data or the options cannot be read or used (HTTP 400, 406, 415 or 422)."""


class AuthenticationError(ApiError):
    """The API key is missing or wrong (HTTP 401)."""


class NotFoundError(ApiError):
    """The server has no such job or model for this API key (HTTP 404)."""


class NotFittedError(ApiError):
    """The model is still being fitted, or its fit failed or is gone (HTTP 409)."""


class PreconditionError(ApiError):
    """The model is not as `if_match` or `if_none_match` requires; nothing changed (HTTP 412)."""


class LimitError(ApiError):
    """The request is over one of the server's limits on size, memory or work (HTTP 413)."""


class BusyError(ApiError):
    """The server was still busy or unavailable after every retry (HTTP 503).

    Before each retry, the client waits as long as the header `Retry-After` asks, up to a minute.
    """


_ERRORS: dict[int, type[ApiError]] = {
    **dict.fromkeys((400, 406, 415, 422), InputError),
    401: AuthenticationError,
    404: NotFoundError,
    409: NotFittedError,
    412: PreconditionError,
    413: LimitError,
    503: BusyError,
}


def error_from_reply(reply: httpx.Response) -> ApiError:
    """Return the `ApiError` for a failed reply, of the class that matches its status."""
    kind = _ERRORS.get(reply.status_code, ApiError)
    try:
        return kind(reply.status_code, reply.json()["code"], reply.json()["detail"])
    except (ValueError, KeyError, TypeError):  # from a proxy, or another service altogether
        return unexpected_reply(reply)


def unexpected_reply(reply: httpx.Response) -> ApiError:
    """Return the error for a reply that did not come from widecov, such as a login page."""
    media_type = reply.headers.get("content-type", "no type").partition(";")[0][:80]
    detail = (
        f"{without_credentials(reply.url)} answered {reply.status_code} {reply.reason_phrase} "
        f"with {media_type}, which is no reply of widecov's. Check the URL, and any proxy or login "
        "page before it."
    )
    return _ERRORS.get(reply.status_code, ApiError)(reply.status_code, "unexpected_reply", detail)


def without_credentials(url: httpx.URL | str) -> str:
    """Return a URL without its user name and password, so that a message may show it."""
    return re.sub(r"//[^/]*@", "//", str(url))
