"""The errors that refuse a request, one class for each HTTP status, and helpers to word them."""

from collections.abc import Sequence
from typing import ClassVar


class WidecovError(ValueError):
    """The error that widecov raises when it refuses an input or a request. It is a ValueError.

    Attributes:
        code: A short name that stays the same between releases, such as "missing_values".
        detail: The message, which gives the rule, what arrived and the remedy.
        status: The HTTP status with which a server would answer.
    """

    status: ClassVar[int]

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


class UnreadableError(WidecovError):
    """A body or a file cannot be parsed."""

    status = 400


class UnauthorizedError(WidecovError):
    """The API key is missing or wrong."""

    status = 401


class NotFoundError(WidecovError):
    """The caller has no such job or model."""

    status = 404


class NotAcceptableError(WidecovError):
    """No reply format that the caller accepts can hold the answer."""

    status = 406


class ConflictError(WidecovError):
    """The request conflicts with the state of a stored model, such as one not yet fitted."""

    status = 409


class PreconditionError(WidecovError):
    """A stored model is not as the request's `If-Match` or `If-None-Match` requires."""

    status = 412


class LimitError(WidecovError):
    """The request is over a limit on size, memory or work."""

    status = 413


class UnsupportedTypeError(WidecovError):
    """The body's media type or encoding is not one that widecov reads."""

    status = 415


class UnusableError(WidecovError):
    """The input can be read, but its values or options cannot be used."""

    status = 422


class UnavailableError(WidecovError):
    """The server is busy, shutting down or cut off from its store; a later try may succeed."""

    status = 503


def wrong_setting(name: str, detail: str) -> UnusableError:
    """Return the error for a bad setting, named as its WIDECOV_* environment variable."""
    return UnusableError("invalid_setting", f"WIDECOV_{name.upper()}: {detail}")


def unreadable_file(name: str, error: OSError) -> UnreadableError:
    """Return the error for the argument `name`, whose file could not be opened.

    It is also an instance of the class of `error`, so that `except FileNotFoundError` works. It is
    pickled as a plain UnreadableError.
    """
    detail = f"`{name}` cannot be read: {error}. Text is taken as the path of a file."
    plain = ("unreadable_body", detail)
    own = {key: getattr(error, key) for key in ("errno", "filename", "strerror")}
    own["__reduce__"] = lambda _: (UnreadableError, plain)
    refusal: UnreadableError = type(type(error).__name__, (UnreadableError, type(error)), own)(
        *plain
    )
    return refusal


def quote(text: object, limit: int = 32) -> str:
    """Quote a caller's text, cut short and escaped so that it is safe in any message."""
    shown = str(text)
    return repr(shown if len(shown) <= limit else shown[:limit] + "…")


def listing(items: Sequence[object], total: int | None = None, limit: int = 8) -> str:
    """Join the first `limit` items with commas, and say how many more there are of `total`."""
    shown = items[:limit]
    more = (len(items) if total is None else total) - len(shown)
    return ", ".join(map(str, shown)) + (f" and {more:,} more" if more > 0 else "")
