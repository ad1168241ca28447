"""The routes of Monte-Carlo studies, which are durable jobs. Plain `def` routes run in a thread."""

from collections.abc import AsyncIterator
from typing import Annotated, Any, Literal

import anyio
import orjson
from fastapi import APIRouter, Query, Request, Response
from pydantic import Field, ValidationError
from sse_starlette import EventSourceResponse, ServerSentEvent

from widecov.api.contract import documentation as docs
from widecov.api.contract import study_schemas
from widecov.api.routes.jobs import IdempotencyKey, PageOptions, job_fields
from widecov.api.state import service_of
from widecov.api.traffic.admission import check_study
from widecov.api.traffic.auth import Owner
from widecov.api.traffic.exchange import Reply, Upload, respond
from widecov.errors import UnusableError, WidecovError
from widecov.estimation.options.method_choice import LossName
from widecov.estimation.options.parsing import OptionsModel, invalid
from widecov.formats.delimited import csv_line
from widecov.formats.envelopes.charsets import as_utf8
from widecov.formats.json import text as json_text
from widecov.formats.registry import negotiate
from widecov.simulation.populations import SensorArray
from widecov.simulation.presets import PresetSpec
from widecov.simulation.spec import SimulationSpec
from widecov.store.records import ACTIVE_STATUSES, Status
from widecov.store.studies import StoredStudy
from widecov.tables.reader_settings import guarded_reading

router = APIRouter(tags=["simulations"])
_PATH = "/v1/simulations"
_JSON = "application/json"
_RESULT_TYPES = {"json": _JSON, "csv": "text/csv"}
_IMAGE_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_JOB_ERRORS = docs.errors(401, 404, 422, 503)
_POLL_SECONDS = 0.25


class JobOptions(OptionsModel):
    """The query options for reading one study."""

    format: Literal["json", "csv"] | None = Field(None, description="Outranks `Accept`.")


class PlotOptions(OptionsModel):
    """The query options for plotting a study."""

    format: Literal["svg", "png"] | None = Field(None, description="Outranks `Accept`.")
    loss: LossName | None = Field(None, description="The study's first loss when absent.")
    x: Literal["p", "n", "eta", "condition", "rho", "interferers", "power_db"] | None = Field(
        None, description="The horizontal axis; the study's longest list when absent."
    )
    narrow: bool = Field(False, description="Put the panels below one another, as for a phone.")


@router.post(
    _PATH,
    status_code=202,
    response_model=study_schemas.Job,
    responses={
        202: {"headers": {"Location": docs.header("The job's path.")}},
        **docs.errors(400, 401, 413, 415, 422, 503),
    },
    openapi_extra=docs.study_request(),
)
async def create_simulation(
    request: Request,
    owner: Owner,
    idempotency_key: IdempotencyKey = None,
) -> Response:
    """Queue a study. It is on disk before the reply is sent."""
    service = service_of(request)

    def submit(upload: Upload) -> Reply:
        study = _read_study(upload)
        upload.guard.release_slot()
        job_id = service.store.submit(owner, *study, idempotency_key or None)
        job = study_as_json(service.store.get(owner, job_id))
        service.runner.wake()
        return Reply(
            [job], headers={"Location": f"{service.settings.root_path}{_PATH}/{job_id}"}, status=202
        )

    return await respond(request, submit, limit="max_spec_bytes")


@router.get(_PATH, response_model=study_schemas.JobPage, responses=docs.errors(401, 422, 503))
def list_simulations(
    request: Request, owner: Owner, page: Annotated[PageOptions, Query()]
) -> Response:
    """The caller's jobs, newest first and without their results."""
    jobs, total = service_of(request).store.page(owner, page.status, page.limit, page.offset)
    path = service_of(request).settings.root_path + _PATH
    return page.reply(path, list(map(_study_fields, jobs)), total)


@router.get(
    _PATH + "/{id}",
    response_model=study_schemas.Job,
    responses={
        200: {"content": docs.text_or_binary("text/csv")},
        **docs.errors(406),
        **_JOB_ERRORS,
    },
)
def get_simulation(
    request: Request, owner: Owner, id: str, options: Annotated[JobOptions, Query()]
) -> Response:
    """One job with its results so far; as CSV, the results alone."""
    job = service_of(request).store.get(owner, id)
    chosen = options.format or negotiate(request.headers.get("accept"), _RESULT_TYPES)
    body = _results_as_csv(job) if chosen == "csv" else study_as_json(job)
    return Response(body, media_type=_RESULT_TYPES[chosen])


@router.get(
    _PATH + "/{id}/events",
    response_class=Response,
    responses={
        200: {"content": docs.event_stream()},
        204: {"description": "The caller has had `done`."},
        **_JOB_ERRORS,
    },
)
def follow_simulation(request: Request, owner: Owner, id: str) -> Response:
    """Server-sent events whose data is the job: `progress` as it changes, then one `done`."""
    store = service_of(request).store
    store.progress(owner, id)  # raises the 404 now, before the stream begins
    # A browser's EventSource reconnects to any stream that ends, until it is answered with 204.
    if request.headers.get("last-event-id") == "done":
        return Response(status_code=204)

    def next_event(seen: tuple[Status, int] | None) -> tuple[tuple[Status, int], bytes] | None:
        if store.progress(owner, id) == seen:
            return None
        job = store.get(owner, id)
        return (job.status, job.done), study_as_json(job)

    async def events() -> AsyncIterator[ServerSentEvent]:
        seen = None
        while True:
            try:
                news = await anyio.to_thread.run_sync(next_event, seen)
            except WidecovError:  # deleted meanwhile; a new request will say so
                return
            if news:
                seen, job = news
                active = seen[0] in ACTIVE_STATUSES
                name = "progress" if active else "done"
                yield ServerSentEvent(
                    job.decode(), event=name, id=None if active else name, sep="\n"
                )
                if not active:
                    return
            await anyio.sleep(_POLL_SECONDS)

    return EventSourceResponse(events(), sep="\n")


@router.get(
    _PATH + "/{id}/plot",
    response_class=Response,
    responses={
        200: {"content": docs.text_or_binary(*_IMAGE_TYPES.values())},
        **docs.errors(406),
        **_JOB_ERRORS,
    },
)
def plot_simulation(
    request: Request, owner: Owner, id: str, options: Annotated[PlotOptions, Query()]
) -> Response:
    """The risk curves so far, with bands of two standard errors."""
    from widecov.simulation.plots import draw_risks  # matplotlib is slow to load, and large

    job = service_of(request).store.get(owner, id)
    chosen = options.format or negotiate(request.headers.get("accept"), _IMAGE_TYPES)
    for name, present in (("loss", job.spec.losses), ("x", list(job.spec.grid()))):
        if getattr(options, name) not in (None, *present):
            raise UnusableError(
                "invalid_option", f"For this study, `{name}` must be one of {', '.join(present)}."
            )
    loss = options.loss or job.spec.losses[0]
    image = draw_risks(job.spec, job.results, loss, options.x, chosen, options.narrow)
    return Response(image, media_type=_IMAGE_TYPES[chosen])


@router.post(_PATH + "/{id}/cancel", response_model=study_schemas.Job, responses=_JOB_ERRORS)
def cancel_simulation(request: Request, owner: Owner, id: str) -> Response:
    """Stop the job and keep what is done. A finished job is left as it is."""
    store = service_of(request).store
    store.cancel(owner, id)
    return Response(study_as_json(store.get(owner, id)), media_type=_JSON)


@router.delete(_PATH + "/{id}", status_code=204, responses=_JOB_ERRORS)
def delete_simulation(request: Request, owner: Owner, id: str) -> None:
    """Stop the job and remove it."""
    service_of(request).store.delete(owner, id)


def _read_study(upload: Upload) -> tuple[SimulationSpec, str | None]:
    """Parse a study and check it against the limits; return its spec and its preset's name."""
    if upload.query:
        raise UnusableError("invalid_option", "This route has no query options. Use the JSON body.")
    text, _ = as_utf8(upload.content(), None, "spec")
    document = json_text.loads(text, guarded_reading(upload.guard))
    is_preset = isinstance(document, dict) and "preset" in PresetSpec.present(document)
    model = PresetSpec if is_preset else SimulationSpec
    try:
        study = model.model_validate(document)
    except ValidationError as error:
        raise invalid("invalid_spec", error.errors()[:100], model) from None
    spec, preset = (
        (study.expand(), study.preset) if isinstance(study, PresetSpec) else (study, None)
    )
    check_study(spec, upload.guard.settings)
    return spec, preset


def _study_fields(job: StoredStudy) -> dict[str, Any]:
    """Return a study's reply fields, without its results."""
    own = {"preset": job.preset, "spec": job.spec.model_dump(exclude_none=True)}
    return job_fields(job) | own | {"progress": {"done": job.done, "total": job.total}}


def study_as_json(job: StoredStudy) -> bytes:
    """Encode a study, with its results so far, as JSON."""
    return orjson.dumps({**_study_fields(job), "results": job.results})


def _results_as_csv(job: StoredStudy) -> bytes:
    """Encode a study's results so far as CSV, with a row for each cell, method and loss."""
    absent = set(SensorArray.axes) - job.spec.grid().keys()
    columns = [name for name in study_schemas.RiskRow.model_fields if name not in absent]
    rows: list[list[Any]] = [
        columns,
        *([row.get(column) for column in columns] for row in job.results),
    ]
    return b"".join(csv_line(row) + b"\n" for row in rows)
