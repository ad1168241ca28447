"""How options and studies are parsed: pydantic building blocks, and its errors in our words."""

import difflib
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeVar, cast, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from widecov.core.estimators import PARAMETERS
from widecov.errors import UnusableError, quote
from widecov.vocabulary.arrays import ROW_ARRAYS

T = TypeVar("T")
_OPTIONS_OF_USE = ("outputs", "subset", "top", "count", "seed")
# The advice for each keyword of the client that is a header, and so no option.
_HEADERS = {
    "minimal": "It only shortens what a server sends: it is the header Prefer: return=minimal, and "
    "a keyword of `outputs` on the client's stored models.",
    **dict.fromkeys(
        ("if_match", "if_none_match"),
        "It is a condition on a server's named model: the header If-Match or If-None-Match, and a "
        "keyword of the client's `fit`.",
    ),
}


class OptionsModel(BaseModel):
    """The base of every class of options: frozen, closed to unknown names, and lenient.

    It takes what JSON encoders really send, which seldom tell a scalar from a list of one.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    may_be_empty: ClassVar[tuple[str, ...]] = ()  # the fields for which [] differs from absent

    @model_validator(mode="before")
    @classmethod
    def _normalised(cls, given: Any) -> Any:
        """Drop absent options, and unwrap a list of one given for an option that is no list."""
        if not isinstance(given, dict):
            return given
        lists = list_fields(cls)
        return {
            key: value if key in lists else unboxed(value)
            for key, value in cls.present(given).items()
        }

    @classmethod
    def present(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options without those that mean absent: null, R's NULL ({}), and [].

        An empty list stays for the options in `may_be_empty`.
        """
        return {
            key: value
            for key, value in given.items()
            if not (value is None or (isinstance(value, dict | list) and not value))
            or (value == [] and key in cls.may_be_empty)
        }


@functools.cache
def list_fields(model: type[BaseModel]) -> set[str]:
    """Return the names of a model's fields that take a list."""

    def takes_list(kind: Any) -> bool:
        return get_origin(kind) is list or any(map(takes_list, get_args(kind)))

    return {
        str(key)
        for name, field in model.model_fields.items()
        if takes_list(field.annotation)
        for key in getattr(field.validation_alias, "choices", [name])
    }


def unboxed(value: Any) -> Any:
    """Return the only item of a list of one, and any other value as it is."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


NOT_BOOLEAN = BeforeValidator(_refuse_boolean)


def as_list(value: T | list[T]) -> list[T]:
    """Return a list as it is, and any other value as a list of one."""
    return value if isinstance(value, list) else [value]


def _as_integer(value: Any) -> Any:
    """Convert a whole float such as 1e5 to an int, and leave any other value as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


BOXED = BeforeValidator(lambda value: [unboxed(item) for item in as_list(value)])
WHOLE = BeforeValidator(_as_integer)  # R writes 100000 as 1e+05


def invalid(
    code: str, errors: Sequence[Any], model: type[BaseModel] | None = None
) -> UnusableError:
    """Turn pydantic's errors into one refusal, which names each field and echoes no data.

    `model` is the class that was validated, whose fields are suggested for a misspelt option.
    """
    sentences: dict[str, str] = {}
    # Where a field takes one value or a list, the complaint about the other shape is noise.
    for error in sorted(errors, key=lambda error: (-len(error["loc"]), "_type" in error["type"])):
        path = [p for p in error["loc"] if not isinstance(p, str) or not _is_union_tag(p)]
        field = ".".join(str(part)[:40] for part in path) or "body"
        if any(earlier == field or earlier.startswith(field + ".") for earlier in sentences):
            continue
        if error["type"] == "extra_forbidden":
            hint = _hint_for_unknown(model, [part for part in path if isinstance(part, str)])
            sentences[field] = f"{quote(field, 80)} is not a known option or field. {hint}"
        else:
            value = error.get("input")
            shown = f"; it is {quote(value)}" if isinstance(value, str | int | float) else ""
            sentences[field] = f"`{field}`: {error['msg'][:400]}{shown}."
    return UnusableError(code, " ".join(list(sentences.values())[:3]))


def _hint_for_unknown(model: type[BaseModel] | None, path: list[str]) -> str:
    """Return advice on an unknown option: where it belongs, or the valid name that is nearest.

    `path` leads to it from `model`, as `methods`, `rank` does to an option of one method.
    """
    *owners, name = path or [""]
    known = outermost = _fields_of(model)
    for owner in owners:
        known = _fields_of(known.get(owner))
    if name in _HEADERS:
        return _HEADERS[name]
    if owners and name in outermost:
        return f"It applies to the whole request, so set `{name}` beside `{owners[0]}`."
    if name in PARAMETERS and "methods" in known:
        return f'It goes with its method, as in [{{"method": …, "{name}": …}}] for `methods`.'
    if name in ROW_ARRAYS and "outputs" in known:
        return "It is an array, so send it as a part of a form, a key of JSON or a member of npz."
    if name in (*_OPTIONS_OF_USE, *ROW_ARRAYS) and "method" in known and not owners:
        return "It belongs to the call that asks a stored model for its outputs."
    close = difflib.get_close_matches(name[:40], list(known), n=1)
    return f"Did you mean `{close[0]}`?" if close else "/docs lists the valid ones."


def _fields_of(kind: Any) -> dict[str, Any]:
    """Return the fields' types, by name, of the models in a type such as `list[Model] | None`."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    return {name: own for part in get_args(kind) for name, own in _fields_of(part).items()}


def _is_union_tag(part: str) -> bool:
    """Tell whether a step in a pydantic error's location names a type or a source, not a field."""
    return "[" in part or part.startswith("constrained-") or part in ("query", "header", "path")


AnyOptions = TypeVar("AnyOptions", bound=OptionsModel)


def parse(model: type[AnyOptions], query: Mapping[str, Any], body: Mapping[str, Any]) -> AnyOptions:
    """Check the options from a query string and a body, and return them as one `model`.

    An option may stand in both places only if they agree.
    """
    if not body and all(isinstance(text, str) and len(text) < 64 for text in query.values()):
        return cast(AnyOptions, _parsed_before(model, *query.items()))
    return _parse(model, query, body)


@functools.lru_cache(256)  # a loop of small calls repeats its options
def _parsed_before(model: type[OptionsModel], *query: tuple[str, str]) -> OptionsModel:
    """Validate the options of a query string, caching the result for the next such call."""
    return _parse(model, dict(query), {})


def _parse(
    model: type[AnyOptions], query: Mapping[str, Any], body: Mapping[str, Any]
) -> AnyOptions:
    """Validate the query's and the body's options as one `model`, refusing any that disagree."""
    body = model.present(body)
    try:
        options = model.model_validate({**query, **body})
        if shared := query.keys() & body.keys():
            other = model.model_validate({**body, **query})
            for key in sorted(shared):
                if getattr(options, key) != getattr(other, key):
                    raise given_twice(key)
    except ValidationError as error:
        raise invalid("invalid_option", error.errors(), model) from None
    return options


def given_twice(key: str) -> UnusableError:
    """Return the refusal of an option that was given twice with different values."""
    return UnusableError(
        "invalid_option", f"{quote(key)} is given twice, with different values. Give it once."
    )
