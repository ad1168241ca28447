"""What the routes that take arrays do on a worker thread: decode, run the operation, encode."""

from widecov.api.telemetry import metrics
from widecov.api.traffic.exchange import Upload
from widecov.api.traffic.query import from_query
from widecov.api.traffic.reply import Reply
from widecov.errors import NotAcceptableError, listing
from widecov.estimation import comparing, operations, reading
from widecov.estimation.options import Options
from widecov.formats import json as json_format
from widecov.formats.base import Result
from widecov.formats.decoding import decode
from widecov.formats.registry import WRITABLE, Format, negotiate
from widecov.output_facts import OUTPUTS
from widecov.tables.table import Table

_OFFERED = {name: entry.media_types[0] for name, entry in WRITABLE.items()}
_JSON_ONLY = {"json": _OFFERED["json"]}


def _read(upload: Upload, inputs: reading.Inputs[Options]) -> tuple[dict[str, Table], Options]:
    return inputs.read(
        lambda reading_for: decode(upload.content(), upload.content_type, reading_for),
        from_query(upload.query),
        upload.guard,
    )


def estimate(upload: Upload) -> Reply:
    tables, options = _read(upload, reading.ESTIMATE)
    encoding = WRITABLE[options.format or negotiate(upload.accept, _OFFERED)]
    if not encoding.holds_many:
        options = options.model_copy(update={"outputs": [_only_output(options.outputs, encoding)]})
    result = operations.estimate(tables, options, upload.guard, as_text=encoding.is_text)
    metrics.ESTIMATES.labels(options.method).inc()
    with upload.guard.stage("encode"):
        return _encode(result, encoding)


def _only_output(outputs: list[str] | None, encoding: Format) -> str:
    wanted = ["covariance"] if outputs is None else list(dict.fromkeys(outputs))
    if len(wanted) != 1 or not OUTPUTS[wanted[0]].is_one_array:
        raise NotAcceptableError(
            "one_output_only",
            f"The {encoding.name} format holds one array, but `outputs` is {listing(wanted)}. Ask "
            "for one output other than `factors`, or for format=npz or format=json.",
        )
    return wanted[0]


def _encode(result: Result, encoding: Format) -> Reply:
    assert encoding.write is not None
    codes = dict.fromkeys(notice.code for notice in result.summary["warnings"])
    headers = {"X-Widecov-Warnings": ",".join(codes), "Vary": "Accept"}
    if not encoding.holds_many:
        name, array = result.single()
        headers["X-Widecov-Output"] = name
        headers["X-Widecov-Shape"] = ",".join(map(str, array.shape))
    return Reply(encoding.write(result), encoding.media_types[0], headers)


def loss(upload: Upload) -> Reply:
    negotiate(upload.accept, _JSON_ONLY)
    reply = operations.loss(*_read(upload, reading.LOSS), upload.guard)
    return Reply(json_format.write(Result(reply, {})))


def compare(upload: Upload) -> Reply:
    negotiate(upload.accept, _JSON_ONLY)
    reply = comparing.compare(*_read(upload, reading.COMPARE), upload.guard)
    return Reply(json_format.write(Result(reply, {})))
