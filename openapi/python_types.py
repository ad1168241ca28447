"""Write the source of `widecov.typing` from the options and schemas that the service declares.

Editors and type checkers read only source, and the client may not import pydantic. So the types
are generated, and a test holds the file to what this gives.
"""

import json
import textwrap
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from widecov.api.contract import batch_schemas, schemas
from widecov.api.routes.simulations import PlotOptions
from widecov.estimation.options import method_choice, requests
from widecov.formats.delimited import DELIMITERS
from widecov.vocabulary.arrays import ARRAYS, arrays_for

TYPING_FILE = Path(__file__).parents[1] / "app" / "widecov" / "typing.py"

ALIASES = {
    "MethodName": method_choice.MethodName,
    "OutputName": requests.OutputName,
    "WarningCode": schemas.WarningCode,
}
REPLIES = [
    *(schemas.Notice, schemas.Diagnostics, schemas.Losses, schemas.Standing),
    *(batch_schemas.ItemError, batch_schemas.Item),
]
# Other spellings that an option's validator takes, which its type does not show.
SPELLINGS = {
    "delimiter": Literal[*DELIMITERS, *DELIMITERS.values()],
    "decimal": Literal["point", "comma", ".", ","],
}

HEADER = '''\
"""The types of the calls' options, and of the dicts in their results.

    from widecov.typing import EstimateOptions

    options: EstimateOptions = {"method": "blend", "half_life": 60}
    widecov.estimate(returns, **options)

`make openapi` writes this file from the service's own declarations, so change those instead.
"""

# fmt: off
# ruff: noqa: E501

from collections.abc import Iterable
from typing import Annotated, Any, Literal, NamedTuple, NotRequired, Required, TypedDict

__all__ = {names}


class _About(NamedTuple):
    """An option's default and description, which `help` shows."""

    default: Any
    description: str


Names = str | float | Iterable[Any]
"""One name or number, several in a list, or several in one text with commas between them."""
'''


def type_text(kind, *, is_option):
    """Return a type as Python source, without pydantic's constraints."""
    origin, parts = get_origin(kind), get_args(kind)
    if alias := next((name for name, own in ALIASES.items() if own == kind), None):
        return alias
    if origin is Annotated:
        return type_text(parts[0], is_option=is_option)
    if origin is Literal:
        return f"Literal[{', '.join(map(json.dumps, parts))}]"
    texts = [type_text(part, is_option=is_option) for part in parts]
    if origin in (Union, UnionType):
        return " | ".join(texts)
    if origin is list and is_option:  # which also takes one item, or several with commas
        return "Names" if texts == ["str"] else f"{texts[0]} | Iterable[{texts[0]}] | str"
    if kind is schemas.Parameters:  # each method has its own
        return "dict[str, Any]"
    if origin:
        return f"{origin.__name__}[{', '.join(texts)}]"
    return "None" if kind is NoneType else "Any" if kind is Any else kind.__name__


def option_lines(name, kind, default, description):
    """Return an option's annotated field, and the docstring under it that editors show."""
    kind = kind if kind == "Any" or kind.endswith(" | None") else f"{kind} | None"
    default = None if default == [] else default
    about = f"_About({default!r}, {description!r})"
    said = description if default is None else f"{description} Default: {default!r}."
    return [f"{name}: Annotated[{kind}, {about}]", f'"""{said}"""']


def options(model, names):
    """Return the lines that declare these options of a pydantic model, or these arrays."""
    lines = []
    for name in names:
        if name in ARRAYS:
            lines += option_lines(name, "Any", None, ARRAYS[name].description)
            continue
        field = model.model_fields[name]
        kind = type_text(SPELLINGS.get(name, field.annotation), is_option=True)
        if field.is_required():
            lines.append(f"{name}: Required[{kind}]")
        else:
            kind = kind.replace("str |", "str | int |") if name == "by" else kind
            lines += option_lines(name, kind, field.default, field.description)
    return lines


def typed_dict(name, summary, lines=(), bases="TypedDict", total=False):
    body = "\n".join([f'"""{summary}"""', *[""] * bool(lines), *lines])
    head = f"class {name}({bases}{'' if total else ', total=False'}):"
    return f"{head}\n{textwrap.indent(body, '    ')}\n"


def reply(model):
    """Return the source of a TypedDict with the fields of a reply's schema."""
    lines = []
    for name, field in model.model_fields.items():
        kind = type_text(field.annotation, is_option=False)
        is_there = field.is_required()
        lines.append(f"{name}: {kind if is_there else f'NotRequired[{kind[:-7]}]'}")
        lines += [f'"""{field.description}"""'] if field.description else []
    return typed_dict(model.__name__, model.__doc__, lines, total=True)


def own_fields(model, *others):
    """Return the names of a model's options that the `others` lack.

    `format` is left out, since Python callers always get arrays.
    """
    taken = {"format", *(name for other in others for name in other.model_fields)}
    return [name for name in model.model_fields if name not in taken]


def arrays(step):
    """Return the names of the arrays of a step that arrive among a call's options."""
    return [name for name in arrays_for(step) if not ARRAYS[name].has_keyword]


def option_classes():
    """Yield a class for each group of options, and one for each call with the groups it takes."""
    r = requests
    cutting = [n for n in own_fields(r.OutputOptions, r.ReadOptions) if n != "outputs"]
    sampling = dict.fromkeys([*own_fields(r.SampleOptions, r.ReadOptions), *arrays("fit")])
    comparing = [n for n in own_fields(r.CompareOptions, r.SampleOptions) if n != "methods"]
    tuning = [n for n in own_fields(r.FitOptions, r.SampleOptions) if n != "method"]
    batching = own_fields(r.BatchOptions, r.EstimateOptions)
    for name, summary, model, names in (
        ("_Method", "choose the method", r.FitOptions, ["method"]),
        ("_Tuning", "tune one method", r.FitOptions, tuning),
        ("_Outputs", "choose the outputs", r.OutputOptions, ["outputs"]),
        ("_Use", "shape the outputs", r.OutputOptions, [*cutting, *arrays("use")]),
        ("_Batch", "cut a batch into problems", r.BatchOptions, batching),
        ("_Comparison", "apply to all the compared methods", r.CompareOptions, comparing),
        ("_Samples", "choose and treat the data", r.SampleOptions, sampling),
        ("_Files", "say how a file is read", r.ReadOptions, own_fields(r.ReadOptions)),
    ):
        yield typed_dict(name, f"The options that {summary}.", options(model, names))
    for name, call, bases in (
        ("FitOptions", "`fit`", "_Method, _Tuning, _Samples, _Files"),
        ("EstimateOptions", "`estimate`", "_Method, _Tuning, _Outputs, _Use, _Samples, _Files"),
        ("BatchOptions", "`estimate_many`", "_Batch, EstimateOptions"),
        ("CompareOptions", "`compare`", "_Comparison, _Samples, _Files"),
        ("UseOptions", "a model's `outputs`", "_Use, _Files"),
    ):
        own = options(r.BatchOptions, ["shape"]) if name == "BatchOptions" else ()  # of 3 axes
        yield typed_dict(name, f"The options of {call}.", own, bases)
    choice = method_choice.MethodChoice
    own = options(choice, [n for n in own_fields(choice) if n not in tuning])
    yield typed_dict(
        "MethodChoice", "A method for `compare`, with its own options.", own, "_Tuning"
    )
    own = options(PlotOptions, own_fields(PlotOptions))
    yield typed_dict("PlotOptions", "The options of the client's `plot` of a study.", own)


def typing_source():
    aliases = [
        f"{name} = Literal[{', '.join(map(json.dumps, get_args(kind)))}]\n"
        for name, kind in ALIASES.items()
    ]
    classes = [*option_classes(), *map(reply, REPLIES)]
    names = [text.split()[1].partition("(")[0] for text in classes]
    public = sorted(["Names", *ALIASES, *(name for name in names if name[0] != "_")])
    header = HEADER.replace("{names}", json.dumps(public))
    return "\n\n".join([header + "".join(aliases), *classes])
