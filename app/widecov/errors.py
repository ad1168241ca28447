"""What can go wrong, in words that a caller can act on."""

from collections.abc import Sequence
from typing import ClassVar


class WidecovError(ValueError):
    """A refusal with a stable `code`; `detail` gives the rule, what arrived and the remedy."""

    status: ClassVar[int]

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return self.detail


class UnreadableError(WidecovError):
    status = 400


class UnauthorizedError(WidecovError):
    status = 401


class NotFoundError(WidecovError):
    status = 404


class NotAcceptableError(WidecovError):
    status = 406


class ConflictError(WidecovError):
    status = 409


class LimitError(WidecovError):
    status = 413


class UnsupportedTypeError(WidecovError):
    status = 415


class UnusableError(WidecovError):
    status = 422


class UnavailableError(WidecovError):
    status = 503


def wrong_setting(name: str, detail: str) -> UnusableError:
    return UnusableError("invalid_setting", f"WIDECOV_{name.upper()}: {detail}")


def unreadable_file(name: str, error: OSError) -> UnreadableError:
    """It is also an error of the system's own kind, so that `except FileNotFoundError` works."""
    detail = f"`{name}` cannot be read: {error}. Text is taken as the path of a file."
    plain = ("unreadable_body", detail)
    own = {key: getattr(error, key) for key in ("errno", "filename", "strerror")}
    own["__reduce__"] = lambda _: (UnreadableError, plain)
    refusal: UnreadableError = type(type(error).__name__, (UnreadableError, type(error)), own)(
        *plain
    )
    return refusal


def quote(text: object, limit: int = 32) -> str:
    """A caller's text, cut short and escaped so that it is safe in any message."""
    shown = str(text)
    return repr(shown if len(shown) <= limit else shown[:limit] + "…")


def listing(items: Sequence[object], total: int | None = None, limit: int = 8) -> str:
    """The first few items, and how many more there are."""
    shown = items[:limit]
    more = (len(items) if total is None else total) - len(shown)
    return ", ".join(map(str, shown)) + (f" and {more:,} more" if more > 0 else "")
