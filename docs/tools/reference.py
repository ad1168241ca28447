"""Write docs/reference/: the Python page from the docstrings, the HTTP page from the declarations.

Signatures are shown without their annotations, and only widecov's own members are listed, so that
the pages do not depend on the versions of Python, numpy, scikit-learn or skfolio.
"""

import importlib
import inspect
import json
import re
import textwrap
from pathlib import Path
from typing import get_args

import widecov.typing
from widecov.estimation import operations
from widecov.estimation.options import requests
from widecov.estimation.options.method_choice import MethodChoice, MethodOptions
from widecov.vocabulary.arrays import ARRAYS, COVARIATES, ROW_ARRAYS
from widecov.vocabulary.outputs import DRAWS, OUTPUTS
from widecov.vocabulary.warnings import FileWarning, FitWarning

ROOT = Path(__file__).parents[2]
MODULES = ("widecov", "widecov.client", "widecov.sklearn", "widecov.skfolio")
NOTE = "*`make docs` generates this page from {}. To change it, edit those.*"

PYTHON_INTRODUCTION = """\
[Clients](../clients.md) introduces these calls. In a shape, n counts the samples and p the
variables. The calls share their [arrays](http.md#arrays), [options](http.md#options) and
[outputs](http.md#outputs) with the HTTP API, so each call here only names the keywords that it
takes. `help()` describes them too. In the examples of `widecov.client`,
`client` is a `Client()`."""

TYPE_ALIASES = {
    "MethodName": "The name of a method.",
    "Names": "One name or number, a list of them, or one string with commas between them.",
    "OutputName": "The name of an output.",
    "WarningCode": "The code of a warning.",
}

HTTP_PAGE = """\
# HTTP reference

{note}

[Routes](#routes) · [Arrays](#arrays) · [Options](#options) · [Outputs](#outputs) ·
[Warnings](#warnings)

[API](../api.md) explains how to use these, and lists the [errors](../api.md#errors). The Python
calls use the same names. In a shape, n counts the samples and p the variables.
A *gap* is a missing value.

## Routes

{routes}

In the tables below, "taken by" names each request by the last word of its route. There are two
exceptions: *fit* stores a model, and *use* asks a stored model for outputs.

## Arrays

[Formats](../formats.md) says how to send an array. `data`, `truth`, `points` and `rhs` may be
[complex](../complex.md).

{arrays}

## Options

Where no default is shown, the option is off or its description says what happens without it.
[Methods](../methods.md) explains the methods, and the
[treatments of the samples](../methods.md#treatments-of-the-samples).

{options}

## Outputs

Ask for these with the option `outputs`. Σ̂ is the estimated covariance, k counts the rows of
`points` or `rhs`, and c counts the covariates' quantities and levels.

{outputs}

### The forms of `factors`

`factors` has one of three sets of keys. D is diag(residual_variances), and B is unit lower
triangular with `B[j + i][j] = band[i][j]`.

| keys | meaning |
| --- | --- |
| `diagonal`, `loadings`, `weights` | Σ̂ = diag(diagonal) + loadings · diag(weights) · loadingsᵀ |
| `precision_band`, `residual_variances` | Σ̂⁻¹ = Bᵀ D⁻¹ B |
| `covariance_band`, `residual_variances` | Σ̂ = B D Bᵀ |

A weight may be negative. `blend` and `graphical_lasso` use `precision_band`, with a band as wide as
the matrix. Above 2,500 variables `blend` has no such form. A request for `factors` then gets all
its outputs from the method that `auto` chooses, with the warning `blend_replaced`.

## Warnings

Each entry of a reply's `warnings` has one of these codes, and a `message` with the details.

### About the data or the fit

{fit_warnings}

### About how a file was read

{file_warnings}
"""

CALLS = {
    name.lower(): operation
    for name, operation in vars(operations).items()
    if isinstance(operation, operations.Operation)
}


def ticked(names):
    """Join names with commas, each as code."""
    return ", ".join(f"`{name}`" for name in names)


def table(header, rows):
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in lines)


def heading(name, thing):
    """Return a name's heading. The word "class" keeps `Estimate`'s anchor from `estimate`'s."""
    return f"class `{name}`" if inspect.isclass(thing) else f"`{name}`"


def link(name, thing):
    """Return a link to the heading of a dotted name, which shows the name's last part."""
    anchor = re.sub(r"[`.]", "", heading(name, thing)).lower().replace(" ", "-")
    return f"[`{name.rpartition('.')[2]}`](#{anchor})"


def as_markdown(paragraph):
    """Convert one paragraph of a docstring, in Google's style or numpy's, to Markdown."""
    if paragraph.startswith("    "):
        return f"```py\n{textwrap.dedent(paragraph)}\n```"  # a sketch, which the tests do not run
    section = re.fullmatch(r"(.+?)(?::\n(?=    )|\n-+\n)((?s:.*))", paragraph)
    if not section:
        return paragraph
    title, body = section[1], textwrap.dedent(section[2])
    if title.startswith("Example"):
        return f"```pycon\n{body}\n```"
    if title == "Returns":
        return f"**Returns:** {body}"
    lines = [f"**{title.replace('Args', 'Parameters')}:**", ""]
    for entry in re.split(r"\n(?! )", body):
        typed = re.fullmatch(r"([\w, ]+) : (.*)\n((?s:.*))", entry)
        names, text = (typed[1], typed[3]) if typed else entry.split(": ", 1)
        kind = f" ({typed[2]})" if typed else ""
        lines.append(f"- {ticked(names.split(', '))}{kind}: {' '.join(text.split())}")
    return "\n".join(lines)


def docstring(thing):
    """Return a docstring as Markdown, without the list of options that `help` shows."""
    text = inspect.cleandoc(thing.__doc__).partition("\n\nOptions:\n")[0]
    return "\n\n".join(map(as_markdown, text.split("\n\n")))


def call_blocks(name, call):
    """Yield the signature and the docstring of a call, and the names of its `**options`."""
    signature = inspect.signature(call)
    given = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    options = {}
    if rest := signature.parameters.get("options"):
        options = get_args(rest.annotation)[0].__annotations__
    own = inspect.Signature([p for p in given if p.name not in ("self", *options)])
    lines = textwrap.wrap(f"{name}{own}", 96, subsequent_indent="    ")
    yield "\n".join(["```py", *lines, "```"])
    yield docstring(call)
    if options == widecov.typing.PlotOptions.__annotations__:  # which http.md does not have
        yield "**Options:**"
        yield "\n".join(f"- `{key}`: {get_args(options[key])[1].description}" for key in options)
    elif options:
        yield textwrap.fill(f"**[Options](http.md#options):** {ticked(sorted(options))}.", 120)


def members(cls):
    """Return the public methods and properties of a class and of its private widecov bases."""
    bases = [b for b in cls.__mro__[1:] if b.__name__[0] == "_"]
    return {
        name: member
        for base in (cls, *bases)
        for name, member in vars(base).items()
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
        if getattr(member, "fget", member).__module__.startswith("widecov.")
    }


def entry_blocks(name, thing):
    """Yield the blocks that describe one public function or class."""
    short = name.rpartition(".")[2]
    yield f"### {heading(name, thing)}"
    if inspect.isfunction(thing) or re.search(r"Args:|Parameters\n", thing.__doc__):
        yield from call_blocks(short, thing)
    else:
        yield docstring(thing)
    if not inspect.isclass(thing) or short.startswith("Async"):  # it has its twin's calls
        return
    if issubclass(thing, Exception):
        yield f"Base class: `{thing.__base__.__name__}`."
    if len(own := members(thing)) > 3:
        yield "**Members:** " + ", ".join(link(f"{name}.{key}", own[key]) for key in own) + "."
    for key, member in own.items():
        yield f"#### `{name}.{key}`"
        yield from [docstring(member)] if isinstance(member, property) else call_blocks(key, member)


def reading_order(thing):
    """Put `estimate` first, then other functions, classes, their async twins, and errors."""
    if inspect.isfunction(thing):
        return 0, not thing.__name__.startswith("estimate")
    if issubclass(thing, Exception):
        return 2, len(thing.__mro__)
    return 1, thing.__name__.startswith("Async")


def python_page():
    """Return docs/reference/python.md."""
    contents, blocks, described = [], [], {}
    for module in map(importlib.import_module, MODULES):
        title, links = module.__name__, []
        blocks += [f"## `{title}`", module.__doc__.partition("\n")[0]]
        for thing in sorted((getattr(module, n) for n in module.__all__), key=reading_order):
            if thing not in described:  # or else an earlier module exports it too
                described[thing] = f"{title}.{thing.__name__}"
                blocks += entry_blocks(described[thing], thing)
            links.append(link(described[thing], thing))
        contents.append(f"- [**{title}**](#{title.replace('.', '')}): {', '.join(links)}")
    contents.append("- [**widecov.typing**](#widecovtyping): the types of options and results")
    types = [
        (f"`{name}`", TYPE_ALIASES.get(name) or getattr(widecov.typing, name).__doc__)
        for name in widecov.typing.__all__
    ]
    blocks += ["## `widecov.typing`", widecov.typing.__doc__.partition("\n")[0]]
    blocks.append(table(["type", "what it describes"], types))
    note = NOTE.format("the docstrings in `app/widecov/`")
    head = ["# Python reference", note, PYTHON_INTRODUCTION, "\n".join(contents)]
    return "\n\n".join(head + blocks) + "\n"


def values_of(schema):
    """Describe the values that an option's JSON schema allows."""
    if "anyOf" in schema:
        return ", or ".join(values_of(s) for s in schema["anyOf"] if s.get("type") != "null")
    if "enum" in schema:
        return ticked(schema["enum"])
    if schema["type"] not in ("integer", "number"):
        return {"array": "list", "boolean": "`true`, `false`", "string": "text"}[schema["type"]]
    if "exclusiveMinimum" in schema:
        return f"{schema['type']} above {schema['exclusiveMinimum']:g}"
    most = schema.get("maximum", float("inf"))
    upper = f" to {most:,.0f}" if most < 2**31 - 1 else ""  # which only prevents an overflow
    return f"{schema['type']} from {schema['minimum']:g}{upper}"


def option_groups():
    """Return the options' names by heading. An option goes under the first heading that has it."""
    treatments = {"standardize", "robust"}
    described = {"layout", "include", "exclude", "variables", "input", "n_samples"}
    weighing = {"robust", "half_life", "sample_weights"}
    fields = {name: own.model.model_fields.keys() for name, own in CALLS.items()}
    reading = requests.ReadOptions.model_fields.keys()
    return {
        "Choosing the method": MethodOptions.model_fields.keys() - treatments,
        "Saying what you sent": described | {"center", "ddof"},
        "Preparing the values": fields["fit"] - reading - weighing - {"periods"},
        "Weighing the samples": weighing,
        "Shaping the answer": fields["estimate"] - reading,
        "Cutting a batch into problems": fields["batch"] - reading,
        "Comparing methods": (fields["compare"] - reading) | {"knowledge"},
        "Reading a file": reading,
    }


def option_tables():
    """Return a table for each group of options, with a row for each description of an option."""
    takers = {}
    models = {name: own.model for name, own in CALLS.items()} | {"one of `methods`": MethodChoice}
    for call, model in models.items():
        for name, schema in model.model_json_schema()["properties"].items():
            if model is MethodChoice and name in MethodOptions.model_fields:
                continue  # the description of `methods` names these
            default = schema["default"]
            shown = "" if default in (None, []) else "`" + json.dumps(default).strip('"') + "`"
            row = (name, values_of(schema), shown, schema["description"])
            takers.setdefault(row, []).append(call)
    header, blocks = ["option", "values", "default", "description", "taken by"], []
    for title, names in option_groups().items():
        own = sorted(
            (row for row in takers if row[0] in names), key=lambda r: (r[0] != "method", r[0])
        )
        rows = [(f"`{row[0]}`", *row[1:], ", ".join(takers.pop(row))) for row in own]
        blocks += [f"### {title}", table(header, rows)]
    assert not takers, f"These options are in no group: {[row[0] for row in takers]}"
    return "\n\n".join(blocks)


def shape_of(name, output):
    """Describe an output's shape, or name its parts."""
    if output.parts:
        return "[see below](#the-forms-of-factors)" if name == "factors" else ticked(output.parts)
    lengths = {**dict.fromkeys(ROW_ARRAYS, "k"), DRAWS: "`count`", COVARIATES: "c"}
    return " × ".join(lengths.get(axis, "p") for axis in output.axes)


def http_page():
    """Return docs/reference/http.md."""
    paths = json.loads((ROOT / "openapi" / "openapi.json").read_bytes())["paths"]
    routes = [
        (f"`{verb.upper()} {path}`", " ".join(route["description"].split()))
        for path, verbs in paths.items()
        for verb, route in verbs.items()
    ]
    arrays = [
        (f"`{name}`", array.description, ", ".join(c for c in CALLS if name in CALLS[c].taken))
        for name, array in ARRAYS.items()
    ]
    outputs = [(f"`{name}`", shape_of(name, o), o.description) for name, o in OUTPUTS.items()]
    return HTTP_PAGE.format(
        note=NOTE.format(
            "the routes and the declarations in `app/widecov/vocabulary/` and "
            "`app/widecov/estimation/options/`"
        ),
        routes=table(["route", "what it does"], routes),
        arrays=table(["array", "description", "taken by"], arrays),
        options=option_tables(),
        outputs=table(["output", "shape", "description"], outputs),
        fit_warnings=table(["code", "meaning"], [(f"`{w.code}`", w.value) for w in FitWarning]),
        file_warnings=table(["code", "meaning"], [(f"`{w.code}`", w.value) for w in FileWarning]),
    )


def reference_pages():
    """Return the text that each generated page should have, by its path."""
    folder = ROOT / "docs" / "reference"
    return {folder / "python.md": python_page(), folder / "http.md": http_page()}


def write_reference():
    """Write both pages."""
    for path, text in reference_pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
