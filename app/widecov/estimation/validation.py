"""pydantic building blocks that options and studies share, and pydantic's errors in our words."""

import difflib
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict

from widecov.errors import UnusableError, quote

T = TypeVar("T")


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


NOT_BOOLEAN = BeforeValidator(_refuse_boolean)


def as_list(value: T | list[T]) -> list[T]:
    return value if isinstance(value, list) else [value]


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
