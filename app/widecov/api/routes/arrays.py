"""What the routes that take arrays do on a worker thread: decode, run the operation, encode."""

from dataclasses import replace
from typing import Any

from widecov.api.telemetry import metrics
from widecov.api.traffic.exchange import Upload
from widecov.api.traffic.query import from_query
from widecov.api.traffic.reply import Reply
from widecov.errors import NotAcceptableError, listing
from widecov.estimation import comparison, fit_and_use
from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs import request_arrays
from widecov.estimation.inputs.table_to_dataset import numeric_markers
from widecov.estimation.loss import losses_of
from widecov.estimation.options.requests import Options, OutputOptions, UseOptions, parse
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.use import use
from widecov.formats import json as json_format
from widecov.formats.base import BARE_ROWS, Payload, Result
from widecov.formats.decoding import ReadingFor, decode
from widecov.formats.registry import WRITABLE, Format, negotiate
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
from widecov.vocabulary.outputs import DEFAULT_OUTPUTS, OUTPUTS, ROW_ARRAYS, implied_outputs

_OFFERED = {name: entry.media_types[0] for name, entry in WRITABLE.items()}
_JSON_ONLY = {"json": _OFFERED["json"]}


def read(
    upload: Upload, inputs: request_arrays.Inputs[Options]
) -> tuple[dict[str, Table], Options]:
    return inputs.read(
        lambda reading_for: decode(upload.content(), upload.content_type, reading_for),
        from_query(upload.query, inputs.model),
        upload.guard,
    )


def estimate(upload: Upload) -> Reply:
    tables, options = read(upload, request_arrays.ESTIMATE)
    encoding, wanted = _reply_for(upload, options.format, options.outputs)
    options = options.model_copy(update={"outputs": wanted})
    result = fit_and_use.estimate(tables, options, upload.guard, as_text=encoding.is_text)
    metrics.ESTIMATES.labels(options.method).inc()
    with upload.guard.stage("encode"):
        return _encode(result, encoding)


def stored_outputs(upload: Upload, fitted: Fitted) -> Reply:
    options = parse(OutputOptions, from_query(upload.query, OutputOptions), {})
    return _use(upload, fitted, {}, options, options.outputs)


def applied_outputs(upload: Upload, fitted: Fitted) -> Reply:
    names = fitted.variables.sent.names or ()
    covariates = [each.name or str(each.number) for each in fitted.variables.covariates]

    def decode_rows(reading_for: ReadingFor) -> Payload:
        def knowing_names(fields: dict[str, Any], name: str) -> Reading:
            return replace(reading_for(fields, name), variables=names, covariates=covariates)

        return decode(upload.content(), upload.content_type, knowing_names, BARE_ROWS)

    tables, options = request_arrays.USE.read(
        decode_rows, from_query(upload.query, UseOptions), upload.guard
    )
    if bare := tables.pop(BARE_ROWS, None):
        needed = {OUTPUTS[name].needs for name in options.outputs or ()} & {*ROW_ARRAYS}
        tables = dict.fromkeys(map(str, needed or ["points"]), bare)
    markers = [*fitted.variables.markers, *numeric_markers(options)]
    fitted = replace(fitted, variables=replace(fitted.variables, markers=markers))
    outputs = (implied_outputs(tables) or None) if options.outputs is None else options.outputs
    return _use(upload, fitted, tables, options, outputs)


def _use(
    upload: Upload,
    fitted: Fitted,
    tables: dict[str, Table],
    options: OutputOptions,
    outputs: list[str] | None,
) -> Reply:
    encoding, names = _reply_for(upload, options.format, outputs)
    wanted = Wanted(names, options.subset, options.top, encoding.is_text)
    result = use(fitted, wanted, tables, upload.guard)
    with upload.guard.stage("encode"):
        return _encode(result, encoding)


def _reply_for(
    upload: Upload, format_name: str | None, outputs: list[str] | None
) -> tuple[Format, list[str]]:
    encoding = WRITABLE[format_name or negotiate(upload.accept, _OFFERED)]
    if not encoding.holds_many:
        return encoding, [_only_output(outputs, encoding)]
    return encoding, list(dict.fromkeys(DEFAULT_OUTPUTS if outputs is None else outputs))


def _only_output(outputs: list[str] | None, encoding: Format) -> str:
    wanted = ["covariance"] if outputs is None else list(dict.fromkeys(outputs))
    if len(wanted) != 1 or not encoding.holds(OUTPUTS[wanted[0]]):
        raise NotAcceptableError(
            "one_output_only",
            f"The {encoding.name} format holds one array, but `outputs` is {listing(wanted)}. Ask "
            "for one output that is one array, or for format=npz or format=json. CSV and Arrow "
            "hold `links` too.",
        )
    return wanted[0]


def _encode(result: Result, encoding: Format) -> Reply:
    assert encoding.write is not None
    codes = dict.fromkeys(notice.code for notice in result.summary["warnings"])
    headers = {"X-Widecov-Warnings": ",".join(codes), "Vary": "Accept"}
    if not encoding.holds_many:
        (headers["X-Widecov-Output"],) = result.outputs
        headers["X-Widecov-Shape"] = ",".join(map(str, result.shape))
    return Reply(encoding.write(result), encoding.media_types[0], headers)


def loss(upload: Upload) -> Reply:
    negotiate(upload.accept, _JSON_ONLY)
    reply = losses_of(*read(upload, request_arrays.LOSS), upload.guard)
    return Reply(json_format.write(Result(reply, {})))


def compare(upload: Upload) -> Reply:
    negotiate(upload.accept, _JSON_ONLY)
    reply = comparison.compare(*read(upload, request_arrays.COMPARE), upload.guard)
    return Reply(json_format.write(Result(reply, {})))
