"""Simplifying pydantic's JSON schemas, so that generators of clients can use them.

The service accepts more than the result shows. Generators cannot express unions, take numbers with
no format as 32-bit, and turn a closed reply into a client that the next release breaks.
"""

import json
from collections.abc import Collection
from typing import Any

Json = dict[str, Any]

_NULL = {"type": "null"}
_FORMATS = {"number": "double", "integer": "int64"}
_PREFIX = "#/components/schemas/"
# Generated Java sends [] for a list that was never set, unless the list may be null.
_EMPTY_MEANS_NONE = ("outputs", "spikes")


def simplify_for_generators(document: Json, replies: Collection[str]) -> None:
    """Simplify an OpenAPI document in place, and drop the schemas that nothing refers to.

    `replies` names the schemas that only the server writes. They are left open to new fields and
    values.
    """
    schemas = document["components"]["schemas"]
    for name in list(schemas):
        _simplify_fields(schemas[name], schemas)
    for name in replies:
        schemas[name]["additionalProperties"] = True
        for field in schemas[name]["properties"].values():
            _open_enum(field.get("items", field))
    for operations in document["paths"].values():
        for operation in operations.values():
            for parameter in operation.get("parameters", ()):
                _simplify(parameter["schema"], schemas)
            for content in operation.get("requestBody", {}).get("content", {}).values():
                if "oneOf" in (schema := content["schema"]):
                    _simplify(schema, schemas, schema["title"])
    document["components"]["schemas"] = _schemas_in_use(document)


def _simplify_fields(model: Json, schemas: Json) -> None:
    """Simplify each property of an object's schema in place, and mark those that may be null."""
    for key, field in model.get("properties", {}).items():
        _move_default_to_description(field)
        # Optional fields are left out rather than null; the service takes either.
        nullable = key in model.get("required", ()) and _NULL in field.get("anyOf", ())
        _simplify(field, schemas, key.title())
        if nullable or field.pop("x-null", False) or key in _EMPTY_MEANS_NONE:
            _allow_null(field)


def _simplify(schema: Json, schemas: Json, name: str = "") -> None:
    """Replace a union by one of its types, in place, and give numbers a 64-bit format.

    A list is preferred, and then an object. Several objects are merged into a new schema `name`.
    """
    schema.pop("title", None)
    if union := [x for x in schema.pop("anyOf", None) or schema.pop("oneOf", ()) if x != _NULL]:
        schema.pop("discriminator", None)
        lists = [option for option in union if option.get("type") == "array"]
        objects = [option["$ref"].removeprefix(_PREFIX) for option in union if "$ref" in option]
        if len(objects) > 1:
            schemas[name] = _merged([schemas[each] for each in objects], schemas)
            objects = [name]
        chosen = lists[0] if lists else {"$ref": _PREFIX + objects[0]} if objects else union[0]
        schema.update(chosen | schema)
    if "const" in schema:
        schema["enum"] = [schema.pop("const")]
    if isinstance(kind := schema.get("type"), str) and kind in _FORMATS:
        schema["format"] = _FORMATS[kind]
    if "items" in schema:
        _simplify(schema["items"], schemas, name)
        if schema["items"].pop("x-null", False):
            _allow_null(schema["items"])


def _merged(options: list[Json], schemas: Json) -> Json:
    """Return one object schema with the properties of all the `options` of a union."""
    properties: Json = {}
    for option in options:
        _simplify_fields(option, schemas)
        for key, field in option["properties"].items():
            known = properties.setdefault(key, dict(field))
            if "enum" in field:
                known["enum"] = list(dict.fromkeys(known["enum"] + field["enum"]))
    required = set.intersection(*(set(option.get("required", ())) for option in options))
    kinds = [f"- `{'`, `'.join(o['properties'])}`: {o.get('description', '')}" for o in options]
    merged: Json = {"type": "object", "description": "\n".join(["One of these:", *kinds])}
    return (
        merged | {"properties": properties} | ({"required": sorted(required)} if required else {})
    )


def _allow_null(field: Json) -> None:
    """Change a field's schema, in place, so that null is valid too."""
    if "$ref" in field:
        field["anyOf"] = [{"$ref": field.pop("$ref")}, _NULL]
    elif isinstance(field.get("type"), str):
        field["type"] = [field["type"], "null"]


def _open_enum(field: Json) -> None:
    """Move an enum's values into the description, so that a later release may add more."""
    if values := field.pop("enum", None):
        _describe(field, f"At present one of `{'`, `'.join(values)}`.")


def _move_default_to_description(field: Json) -> None:
    """State a field's default in its description, and no longer in its schema.

    Generators take a property with a default to be required, or send it unasked.
    """
    if (default := field.pop("default", None)) not in (None, []):
        _describe(field, f"Default: `{json.dumps(default)}`.")


def _describe(field: Json, sentence: str) -> None:
    """Append a sentence to the description in a field's schema."""
    field["description"] = f"{field.get('description', '')} {sentence}".strip()


def _schemas_in_use(document: Json) -> Json:
    """Return the schemas that the routes refer to, directly or through other schemas."""
    schemas, text = document["components"]["schemas"], json.dumps(document["paths"])
    used: Json = {}
    while new := {k: v for k, v in schemas.items() if k not in used and f'{_PREFIX}{k}"' in text}:
        used |= new
        text = json.dumps(new)
    return dict(sorted(used.items()))
