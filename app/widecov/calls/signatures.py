"""Showing a call's `**options` one by one, to `help`, `inspect` and a notebook's completion.

Editors and type checkers find the same options in the call's `Unpack[...]` annotation.
"""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args, get_origin

import widecov.typing

_Call = TypeVar("_Call", bound=Callable[..., Any])
_WIDTH = 92


def showing_options(call: _Call) -> _Call:
    """Decorate a call so that its signature and its docstring list each of its options."""
    signature = inspect.signature(call)
    *named, rest = signature.parameters.values()
    (declared,) = get_args(rest.annotation)
    entries = []
    for name, annotated in declared.__annotations__.items():
        kind, (default, description) = get_args(annotated)
        named.append(inspect.Parameter(name, rest.KEYWORD_ONLY, default=default, annotation=kind))
        entries.append(_entry(name, kind, default, description))
    call.__signature__ = signature.replace(parameters=[*named, rest])  # type: ignore[attr-defined]
    if call.__doc__:
        call.__doc__ = "\n".join([inspect.cleandoc(call.__doc__), "", "Options:", *entries])
    return call


def _entry(name: str, kind: Any, default: Any, description: str) -> str:
    """Return an option's lines in a docstring: its type and default, and then its description."""
    head = f"{name} ({_type_in_words(kind)}{'' if default is None else f'; default {default!r}'}):"
    return "\n".join(
        textwrap.fill(text, _WIDTH, initial_indent=" " * indent, subsequent_indent=" " * 8)
        for text, indent in ((head, 4), (description, 8))
    )


def _type_in_words(kind: Any) -> str:
    """Describe an option's type briefly, as "int" or "'folds', 'forward'"."""
    if kind is Any:
        return "array or frame"
    if kind == widecov.typing.Names | None:
        return "one or a list"
    parts = [part for part in get_args(kind) if part is not type(None)]
    if is_list := any(get_origin(part) not in (None, Literal) for part in parts):
        parts = [part for part in parts if part is not str and get_origin(part) in (None, Literal)]
    words = (", ".join(map(repr, get_args(part))) or part.__name__ for part in parts)
    return "one or a list of " * is_list + " or ".join(words)
