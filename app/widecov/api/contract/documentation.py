"""The parts of the OpenAPI document that FastAPI cannot see, since routes read their own bodies."""

from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.alias_generators import to_snake
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from widecov.api.contract import (
    batch_schemas,
    model_schemas,
    preview_schemas,
    problems,
    schemas,
    study_schemas,
)
from widecov.api.contract.simplifying import simplify_for_generators
from widecov.formats.registry import BATCH_FORMATS, FORMATS, MULTIPART, WRITABLE
from widecov.simulation.presets import PresetSpec
from widecov.simulation.spec import SimulationSpec
from widecov.vocabulary.arrays import ARRAY_NAMES

Json = dict[str, Any]

_REFERENCE = "#/components/schemas/{model}"
_BINARY = {"type": "string", "format": "binary"}
_ERRORS = {
    400: ("The body cannot be read.", "ragged_rows", "Every row must have the same length, but…"),
    401: ("A valid API key is needed.", "unauthorized", "This server needs a valid API key.…"),
    404: ("The caller has no such job or model.", "not_found", "There is no simulation 'abc'.…"),
    406: ("No reply format on offer will do.", "not_acceptable", "Nothing matches Accept…"),
    409: (
        "The model is not fitted, or is gone.",
        "model_not_ready",
        "This model is running, and has no…",
    ),
    412: (
        "A condition is false.",
        "precondition_failed",
        "If-Match is '\"9c1f…\"', but the model…",
    ),
    413: ("Over a limit.", "too_many_variables", "The number of variables for a dense…"),
    415: ("The body's type is not supported.", "unsupported_media_type", "Content-Type…"),
    422: ("Readable, but unusable.", "missing_values", "`data` has missing values at row 2…"),
    503: ("Busy, or storage is unavailable.", "busy", "Other requests are using the server's…"),
}
_DATA = [[2.0, -0.4, 0.1, 1.2], [0.5, 0.2, 0.8, 0.4], [-0.9, 1.0, 0.7, -1.3]]
_MORE_DATA = [*_DATA, [0.2, 0.9, 0.5, -0.3], [-2.0, -2.1, -0.9, 0.2], [1.7, 1.7, 1.8, 2.0]]
_CSV = "a,b,c,d\n" + "".join(",".join(map(str, row)) + "\n" for row in _MORE_DATA)
_EXAMPLES: dict[type[BaseModel], Json] = {
    schemas.EstimateRequest: {
        "default": {"data": _DATA},
        "distances": {
            "data": _MORE_DATA,
            "method": "auto",
            "points": [[0.0, 0.0, 0.0, 0.0]],
            "outputs": ["mahalanobis"],
        },
    },
    batch_schemas.BatchRequest: {
        "windows": {"data": _MORE_DATA, "window": 5, "method": "oas", "outputs": ["variances"]},
        "slices": {"data": [_MORE_DATA[:3], _MORE_DATA[3:]], "outputs": ["covariance"]},
    },
    schemas.CompareRequest: {
        "three": {
            "data": _MORE_DATA,
            "methods": ["cholesky", "oas", {"method": "factor", "rank": 1}],
        }
    },
    model_schemas.FitRequest: {"blend": {"data": _MORE_DATA, "method": "blend"}},
    preview_schemas.PreviewRequest: {"without a column": {"data": _MORE_DATA, "exclude": ["2"]}},
    model_schemas.UseRequest: {"distance": {"points": [[0.0, 0.0, 0.0, 0.0]]}},
    schemas.LossRequest: {"small": {"estimate": [[2, 0], [0, 1]], "truth": [[1, 0.5], [0.5, 1]]}},
    SimulationSpec: {
        "preset": {"preset": "risk_vs_eta", "trials": 5},
        "custom": {
            "p": 40,
            "n": [20, 30],
            "population": {"kind": "two_block", "eta": 0.25, "condition": 256},
            "methods": ["oracle", "cholesky", {"method": "banded_precision", "bandwidth": 10}],
            "trials": 20,
        },
    },
}


def _reference(model: type[BaseModel]) -> Json:
    """Return a JSON-schema reference to a model among the document's components."""
    return {"$ref": _REFERENCE.format(model=model.__name__)}


def header(description: str) -> Json:
    """Describe a reply header whose value is text."""
    return {"description": description, "schema": {"type": "string"}}


VERSION_HEADER = {"X-Widecov-Version": header("Of a named model: the fit that answered.")}
ETAG_HEADER = {"ETag": header("The model's tag, for `If-Match` and `If-None-Match`.")}
NOT_MODIFIED: dict[int | str, Json] = {304: {"description": "It has the tag in `If-None-Match`."}}
MODEL_ID = {"name": "id", "in": "path", "required": True, "schema": {"type": "string"}}
_MINIMAL = "`return=minimal`: no `mean`, `variables`, `parameters` or `diagnostics` in the reply."
PREFER_FOR_FITS = f"`wait=N`: N seconds for the fit, not 10. {_MINIMAL}"
_SENT_HEADERS = {
    "Prefer": _MINIMAL,
    "If-Match": "An `ETag` that the model must have, or `*` if it must exist.",
    "If-None-Match": "An `ETag` that the model must not have, or `*` if it must not exist.",
}


def sent_header(name: str) -> Json:
    """Describe an optional header of a request, as a parameter."""
    return {"name": name, "in": "header", **header(_SENT_HEADERS[name])}


def errors(*statuses: int) -> dict[int | str, Json]:
    """Describe the error responses with these statuses, each with an example."""
    responses: dict[int | str, Json] = {}
    for status in statuses:
        description, code, detail = _ERRORS[status]
        example = problems.problem_document(status, code, detail)
        content = {problems.MEDIA_TYPE: {"schema": _reference(schemas.Problem), "example": example}}
        responses[status] = {"description": description, "content": content}
        if status == 503:
            responses[status]["headers"] = {"Retry-After": header("Seconds to wait.")}
    return responses


def text_or_binary(*media_types: str) -> Json:
    """Describe a body that has one of these media types, and no schema beyond text or bytes."""
    return {
        media_type: {"schema": {"type": "string"} if media_type.startswith("text/") else _BINARY}
        for media_type in media_types
    }


def event_stream() -> Json:
    """Describe the body of server-sent events that follows a study."""
    data = {"contentMediaType": "application/json", "contentSchema": _reference(study_schemas.Job)}
    fields = {
        "event": {"type": "string", "description": "`progress` or `done`."},
        "data": {"type": "string", **data},
    }
    event = {"type": "object", "description": "One event.", "properties": fields}
    return {"text/event-stream": {"schema": event}}


def estimate_reply() -> Json:
    """Describe the successful response of an estimate, in every format and with its headers."""
    others = [entry.media_types[0] for name, entry in WRITABLE.items() if name != "json"]
    return {
        "description": "npz holds each output under its name (`factors.loadings` and so on), and "
        "the rest as UTF-8 JSON bytes under `summary`. npy, raw float64, CSV and Arrow hold one.",
        "model": schemas.Estimate,
        "content": text_or_binary(*others),
        "headers": {
            "X-Widecov-Warnings": header("The warning codes, comma-separated."),
            "X-Widecov-Output": header("The output's name, in a format that holds one."),
            "X-Widecov-Complex": header("`true` if it is complex, and else absent."),
            "X-Widecov-Shape": header("Its shape, comma-separated."),
            "Preference-Applied": header("`return=minimal`, if that was asked for."),
            **VERSION_HEADER,
        },
    }


def batch_reply() -> Json:
    """Describe the successful response of a batch, in every format and with its headers."""
    others = [WRITABLE[name].media_types[0] for name in BATCH_FORMATS if name != "json"]
    single = estimate_reply()
    return {
        "description": "As for an estimate. npy and raw float64 hold one output, and no `items`.",
        "model": batch_schemas.Estimates,
        "content": text_or_binary(*others),
        "headers": {k: v for k, v in single["headers"].items() if k not in VERSION_HEADER},
    }


def _json_body(model: type[BaseModel], schema: Json) -> Json:
    """Describe a JSON request body with this schema, and with the examples of `model`."""
    examples = {name: {"value": value} for name, value in _EXAMPLES[model].items()}
    return {"application/json": {"schema": schema, "examples": examples}}


def study_request() -> Json:
    """Describe the request body that creates a study: a spec or a preset."""
    schema = {
        "title": "StudyRequest",
        "oneOf": [_reference(SimulationSpec), _reference(PresetSpec)],
    }
    return {"requestBody": {"required": True, "content": _json_body(SimulationSpec, schema)}}


def array_request(body: type[BaseModel], options: type[BaseModel], *headers: Json) -> Json:
    """Describe every way to send the arrays of `body`, the query's `options` and any `headers`."""
    arrays = {k: field for k, field in body.model_fields.items() if k in ARRAY_NAMES}
    required = [name for name, field in arrays.items() if field.is_required()]
    form: Json = {"type": "object", "properties": dict.fromkeys(arrays, _BINARY)}
    form |= {"required": required} if required else {}
    # Generated Java imports a form's class without writing it, unless it has the JSON body's name.
    form["title"] = to_snake(body.__name__)
    names = [name for name in FORMATS if name != "json"] if len(required) < 2 else ["npz"]
    content: Json = _json_body(body, _reference(body)) | {MULTIPART: {"schema": form}}
    content |= text_or_binary(*(FORMATS[name].media_types[0] for name in names))
    if "text/csv" in content:
        content["text/csv"]["example"] = _CSV
    description = "May be compressed, with `Content-Encoding: gzip`. With no type, content decides."
    return {
        "requestBody": {"required": True, "description": description, "content": content},
        "parameters": [*query_parameters(options), *headers],
    }


def query_parameters(options: type[BaseModel]) -> list[Json]:
    """Describe each field of an options model as a query parameter, the commonest first."""
    properties = options.model_json_schema(schema_generator=_WithoutFieldTitles)["properties"]
    names = sorted(properties, key=lambda name: name not in ("method", "methods", "outputs"))
    return [_query_parameter(name, properties[name]) for name in names]


def _query_parameter(name: str, schema: Json) -> Json:
    """Turn one option's JSON schema, which is altered, into an OpenAPI query parameter."""
    description = schema.pop("description")
    schema |= schema.pop("anyOf", [{}])[0]  # a query string has no null
    # Swagger UI would send a default with every call, where it could contradict the JSON body.
    if (default := schema.pop("default", None)) not in (None, []):
        description += f" Default: `{str(default).lower()}`."
    parameter = {"name": name, "in": "query", "description": description, "schema": schema}
    if schema["type"] == "array":
        schema["items"] = schema["items"].get("anyOf", [schema["items"]])[0]  # nor any object
        parameter |= {"style": "form", "explode": False}
    return parameter


class _WithoutFieldTitles(GenerateJsonSchema):
    """A generator of JSON schemas that gives no field an automatic title."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        """Return False for every field, so that pydantic adds no title."""
        return False


def complete_openapi(app: FastAPI) -> None:
    """Make `app.openapi()` add the models that are only referred to, and simplify the result."""
    generate = app.openapi
    bodies: tuple[type[BaseModel], ...] = (
        schemas.EstimateRequest,
        batch_schemas.BatchRequest,
        schemas.CompareRequest,
        schemas.LossRequest,
        preview_schemas.PreviewRequest,
        model_schemas.FitRequest,
        model_schemas.UseRequest,
    )

    def openapi() -> Json:
        if app.openapi_schema is None:
            models: list[type[BaseModel]] = [*bodies, SimulationSpec, PresetSpec, schemas.Problem]
            _, extra = models_json_schema(
                [(model, "validation") for model in models], ref_template=_REFERENCE
            )
            document = generate()
            document["components"]["schemas"] |= extra["$defs"]
            simplify_for_generators(document, schemas.reply_names())
            app.openapi_schema = document
        return app.openapi_schema

    app.openapi = openapi  # type: ignore[method-assign]
