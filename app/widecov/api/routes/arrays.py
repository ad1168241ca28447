"""What the routes that take arrays do on a worker thread: decode, run the operation, encode."""

from collections.abc import Callable

from widecov.api.telemetry import metrics
from widecov.api.traffic.exchange import Reply, Upload, options_from_query
from widecov.api.traffic.preferences import MINIMAL_APPLIED, minimal
from widecov.errors import NotAcceptableError, listing
from widecov.estimation import batch, comparison, fit, operations
from widecov.estimation.fitted import Fitted
from widecov.estimation.loss import losses_of
from widecov.estimation.operations import read_rows
from widecov.estimation.options.parsing import parse
from widecov.estimation.options.requests import (
    EstimateOptions,
    Options,
    OutputOptions,
    UseOptions,
)
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.preview import preview_of
from widecov.estimation.use import use
from widecov.formats import json as json_format
from widecov.formats.base import Payload, Result
from widecov.formats.decoding import decode
from widecov.formats.registry import BATCH_FORMATS, WRITABLE, Format, negotiate
from widecov.tables.table import Table
from widecov.vocabulary.arrays import BARE_ROWS
from widecov.vocabulary.outputs import OUTPUTS

_OFFERED = {name: entry.media_types[0] for name, entry in WRITABLE.items()}
_FOR_BATCHES = {name: _OFFERED[name] for name in BATCH_FORMATS}
_JSON_ONLY = {"json": _OFFERED["json"]}


def estimate(upload: Upload) -> Reply:
    """Do the work of `POST /v1/estimate`, and return its encoded reply."""
    tables, options = read_request(upload, operations.ESTIMATE)
    encoding = WRITABLE[options.format or negotiate(upload.accept, _OFFERED)]
    return _fit_and_encode(upload, fit.estimate, tables, options, encoding)


def estimate_many(upload: Upload) -> Reply:
    """Do the work of `POST /v1/batch`, and return its encoded reply."""
    tables, options = read_request(upload, operations.BATCH)
    if options.format and options.format not in _FOR_BATCHES:
        raise NotAcceptableError(
            "not_acceptable",
            f"The {options.format} format holds one table, and a batch has one for each problem. "
            f"Ask for one of {', '.join(_FOR_BATCHES)}.",
        )
    encoding = WRITABLE[options.format or negotiate(upload.accept, _FOR_BATCHES)]
    return _fit_and_encode(upload, batch.estimate_many, tables, options, encoding)


def loss(upload: Upload) -> Reply:
    """Do the work of `POST /v1/loss`, and return its encoded reply."""
    negotiate(upload.accept, _JSON_ONLY)
    reply = losses_of(*read_request(upload, operations.LOSS), upload.guard)
    return Reply(json_format.write(Result(reply, {})))


def compare(upload: Upload) -> Reply:
    """Do the work of `POST /v1/compare`, and return its encoded reply."""
    negotiate(upload.accept, _JSON_ONLY)
    reply = comparison.compare(*read_request(upload, operations.COMPARE), upload.guard)
    return Reply(json_format.write(Result(reply, {})))


def preview(upload: Upload) -> Reply:
    """Do the work of `POST /v1/preview`, and return its encoded reply."""
    negotiate(upload.accept, _JSON_ONLY)
    reply = preview_of(*read_request(upload, operations.PREVIEW), upload.guard)
    return Reply(json_format.write(Result(reply, {})))


def stored_outputs(upload: Upload, fitted: Fitted) -> Reply:
    """Compute the outputs that a query string asks of a stored model, and encode the reply."""
    options = parse(OutputOptions, options_from_query(upload.query, OutputOptions), {})
    return _encoded_model_outputs(upload, fitted, {}, options)


def applied_outputs(upload: Upload, fitted: Fitted) -> Reply:
    """Apply a stored model to the `points` or `rhs` in a request's body, and encode the outputs."""
    fitted, tables, options = read_rows(
        fitted,
        lambda reading_for: decode(upload.content(), upload.content_type, reading_for, BARE_ROWS),
        options_from_query(upload.query, UseOptions),
        upload.guard,
    )
    return _encoded_model_outputs(upload, fitted, tables, options)


def read_request(
    upload: Upload, operation: operations.Operation[Options]
) -> tuple[dict[str, Table], Options]:
    """Decode a request's body and query string into the operation's tables and options."""
    payload, options = read_payload(upload, operation)
    return payload.tables, options


def read_payload(
    upload: Upload, operation: operations.Operation[Options]
) -> tuple[Payload, Options]:
    """Decode a request as `read_request` does, but keep the names of its files with the tables."""
    return operation.read(
        lambda reading_for: decode(upload.content(), upload.content_type, reading_for),
        options_from_query(upload.query, operation.model),
        upload.guard,
    )


def version_header(version: int | None) -> dict[str, str]:
    """Return the header that gives a named model's version, or no header for any other model."""
    return {"X-Widecov-Version": str(version)} if version else {}


def _fit_and_encode(
    upload: Upload,
    run: Callable[..., Result],
    tables: dict[str, Table],
    options: EstimateOptions,
    encoding: Format,
) -> Reply:
    """Call `run` to make an estimate or a batch, count that in the metrics, and encode it."""
    result = run(
        tables, _with_outputs_for(encoding, options), upload.guard, as_text=encoding.is_text
    )
    metrics.ESTIMATES.labels(options.method).inc(result.summary.get("n_problems", 1))
    return _encode(upload, result, options, encoding)


def _encoded_model_outputs(
    upload: Upload, fitted: Fitted, tables: dict[str, Table], options: OutputOptions
) -> Reply:
    """Compute the requested outputs of a fitted model, and encode them as the caller asks."""
    encoding = WRITABLE[options.format or negotiate(upload.accept, _OFFERED)]
    wanted = Wanted.of(_with_outputs_for(encoding, options), as_text=encoding.is_text)
    result = use(fitted, wanted, tables, upload.guard)
    return _encode(upload, result, options, encoding)


def _with_outputs_for(encoding: Format, options: OutputOptions) -> OutputOptions:
    """Return the options with a single output, if the reply's format holds only one array."""
    if encoding.holds_many:
        return options
    return options.model_copy(update={"outputs": [_only_output(options.outputs, encoding)]})


def _only_output(outputs: list[str] | None, encoding: Format) -> str:
    """Return the one output's name, or raise NotAcceptableError if the format cannot hold it.

    The default is `covariance`. Several outputs are refused.
    """
    wanted = ["covariance"] if outputs is None else list(dict.fromkeys(outputs))
    if len(wanted) != 1 or not encoding.holds(OUTPUTS[wanted[0]]):
        raise NotAcceptableError(
            "one_output_only",
            f"The {encoding.name} format holds one array, but `outputs` is {listing(wanted)}. Ask "
            "for one output that is one array, or for format=npz or format=json. CSV and Arrow "
            "hold `links` too.",
        )
    return wanted[0]


def _encode(upload: Upload, result: Result, options: OutputOptions, encoding: Format) -> Reply:
    """Write a result in a format, with headers for its warnings and any lone array's shape."""
    assert encoding.write is not None
    parts = [result.summary, *result.summary.get("items", ())]
    codes = dict.fromkeys(notice.code for part in parts for notice in part["warnings"])
    headers = {"X-Widecov-Warnings": ",".join(codes), "Vary": "Accept"}
    headers |= version_header(result.summary.get("version"))
    if not encoding.holds_many:
        (headers["X-Widecov-Output"],) = result.outputs
        headers["X-Widecov-Shape"] = ",".join(map(str, result.shape))
        if result.is_complex:
            headers["X-Widecov-Complex"] = "true"
    summary = result.summary
    if upload.prefers_minimal:  # a format that holds one array needs the names, and has no more
        summary = minimal(summary) if encoding.holds_many else summary
        headers |= MINIMAL_APPLIED | {"Vary": "Accept, Prefer"}  # a whole reply serves anyone
    with upload.guard.stage("encode"):
        chunks = encoding.write(Result(summary, result.outputs, options.order))
    return Reply(chunks, encoding.media_types[0], headers)
