"""The names that a version offers, each as one line of text."""

import dataclasses
import importlib.util
import inspect

from widecov.cli import main
from widecov.runtime.settings import Settings


def offered(document):
    return sorted({*_in_openapi(document), *_in_python(), *_on_the_command_line()})


def _in_openapi(document):
    schemas = document["components"]["schemas"]

    def within(place, schema):
        if "$ref" in schema:
            schema = schemas[schema["$ref"].rpartition("/")[2]]
        for name, field in schema.get("properties", {}).items():
            yield f"{place}.{name}"
            yield from within(f"{place}.{name}", field)
        if "reply" not in place:  # the values that may be sent
            values = [schema["const"]] if "const" in schema else schema.get("enum", ())
            yield from (f"{place}={value}" for value in values)
        parts = [*schema.get("anyOf", ()), *schema.get("oneOf", ()), *schema.get("allOf", ())]
        for part in [*parts, *([schema["items"]] if "items" in schema else ())]:
            yield from within(place, part)

    for path, operations in document["paths"].items():
        for verb, operation in operations.items():
            yield (route := f"{verb} {path}")
            yield f"{route} is called {operation['operationId']}"
            for parameter in operation.get("parameters", ()):
                yield (place := f"{route} {parameter['in']} {parameter['name']}")
                yield from within(place, parameter["schema"])
            bodies = {"request": operation.get("requestBody", {})}
            bodies |= {f"reply {code}": reply for code, reply in operation["responses"].items()}
            for role, body in bodies.items():
                yield from (f"{route} {role} header {name}" for name in body.get("headers", ()))
                for media_type, content in body.get("content", {}).items():
                    yield (place := f"{route} {role} {media_type}")
                    if "problem" not in media_type:  # whose fields the recorded refusals hold
                        yield from within(place, content.get("schema", {}))


def _in_python():
    parts = (f"widecov.{name}" for name in ("client", "sklearn", "skfolio", "typing"))
    public = filter(importlib.util.find_spec, ("widecov", *parts))
    for module in map(importlib.import_module, public):
        for name in getattr(module, "__all__", ()):
            yield from _members(f"{module.__name__}.{name}", getattr(module, name))


def _members(place, value):
    yield place
    if dataclasses.is_dataclass(value):
        yield from (f"{place}.{f.name}" for f in dataclasses.fields(value) if f.name[0] != "_")
    if inspect.isclass(value):
        for base in value.__mro__[1:]:
            # scikit-learn's private mixins differ between its versions and are not ours to offer.
            if not base.__module__.startswith("sklearn.utils."):
                yield f"{place} is a {base.__name__}"
        own = [base for base in value.__mro__[::-1] if base.__module__.startswith("widecov")]
        for name, member in (pair for base in own for pair in vars(base).items()):
            is_call = inspect.isfunction(member) or isinstance(member, property)
            if is_call and (name[0] != "_" or name == "__init__"):
                yield from _members(f"{place}.{name}", member)
    elif inspect.isfunction(value):
        for position, parameter in enumerate(inspect.signature(value).parameters.values()):
            positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
            yield f"{place}({parameter.name}{f' at {position}' if positional else ''})"
            if isinstance(parameter.default, str | int | float | None):
                yield f"{place}({parameter.name}={parameter.default!r})"


def _on_the_command_line():
    def flags(place, command):
        yield place
        for parameter in command.params:
            yield from (f"{place} {flag}" for flag in parameter.opts + parameter.secondary_opts)
        for name, inner in getattr(command, "commands", {}).items():
            yield from flags(f"{place} {name}", inner)

    yield from flags("widecov", main)
    yield from (f"WIDECOV_{name.upper()}" for name in Settings.model_fields)
