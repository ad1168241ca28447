"""The routes that fit, describe, list and delete models. Plain `def` routes run in a thread."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from typing import Annotated, Any

import anyio
import orjson
from fastapi import APIRouter, Header, Path, Query, Request, Response

from widecov.api.contract import documentation as docs
from widecov.api.contract import model_schemas
from widecov.api.routes import arrays
from widecov.api.routes.jobs import IdempotencyKey, PageOptions, job_fields
from widecov.api.state import service_of
from widecov.api.traffic.auth import Owner
from widecov.api.traffic.exchange import Upload, receive_and_run
from widecov.api.traffic.preferences import MINIMAL_APPLIED, minimal, preferences
from widecov.api.traffic.request_guard import AbandonedError
from widecov.errors import ConflictError, NotFoundError, UnavailableError
from widecov.estimation import operations
from widecov.estimation.models.request_record import LONG_FIELDS
from widecov.estimation.models.stored_fit import book_fit, pack_upload
from widecov.estimation.options.requests import FitOptions
from widecov.store.conditions import UNCONDITIONAL, Conditions
from widecov.store.models import ReplacedError, StoredModel
from widecov.store.names import check_name
from widecov.store.records import ACTIVE_STATUSES

router = APIRouter(tags=["models"])
PATH = "/v1/models"
MODEL_ERRORS = docs.errors(401, 404, 422, 503)
_JSON = "application/json"
_CONDITIONS = [docs.sent_header("If-Match"), docs.sent_header("If-None-Match")]


def conditions_of(request: Request) -> Conditions:
    """Return a request's `If-Match` and `If-None-Match`."""
    return Conditions(request.headers.get("if-match"), request.headers.get("if-none-match"))


def _model_fields(model: StoredModel) -> dict[str, Any]:
    """Return the fields of the JSON reply that describes a stored model."""
    own: dict[str, Any] = {"error_code": model.error_code, "bytes": model.bytes, "etag": model.etag}
    if model.name:
        own |= {"id": model.address, "name": model.name, "fit_id": model.id}
        own |= {"version": model.version or 0} | ({"refit": model.refit} if model.refit else {})
        own |= {"replaced": True} if model.is_replaced else {}
    return job_fields(model) | own | model.facts


def _in_outline(fields: dict[str, Any]) -> dict[str, Any]:
    """Return a model's fields without the long parts of the record of its request."""
    return {name: value for name, value in fields.items() if name not in LONG_FIELDS}


_DESCRIBED = {
    "model": model_schemas.FittedModel,
    "headers": {"Location": docs.header("Its path."), **docs.ETAG_HEADER},
}
_FIT_RESPONSES: dict[int | str, dict[str, Any]] = {
    201: {"description": "It is fitted.", **_DESCRIBED},
    202: {"description": "It is stored, but not fitted: see its `status`.", **_DESCRIBED},
    **docs.errors(400, 401, 409, 413, 415, 422, 503),
}
_Prefer = Annotated[str | None, Header(alias="Prefer", description=docs.PREFER_FOR_FITS)]


@router.post(
    PATH,
    status_code=201,
    responses=_FIT_RESPONSES,
    openapi_extra=docs.array_request(model_schemas.FitRequest, FitOptions),
)
async def create_model(
    request: Request, owner: Owner, idempotency_key: IdempotencyKey = None, prefer: _Prefer = None
) -> Response:
    """Fit a model to `data` and keep it. The data are on disk before the reply is sent."""
    return await _submit_and_wait(request, owner, None, idempotency_key, prefer, UNCONDITIONAL)


@router.put(
    PATH + "/{id}",
    status_code=201,
    responses=_FIT_RESPONSES | docs.errors(412),
    openapi_extra=docs.array_request(model_schemas.FitRequest, FitOptions, *_CONDITIONS),
)
async def put_model(
    request: Request,
    owner: Owner,
    id: Annotated[str, Path(description="A name of the caller's own, such as `desk-a`.")],
    idempotency_key: IdempotencyKey = None,
    prefer: _Prefer = None,
) -> Response:
    """Fit a model under a name. The old fit answers until the new one has succeeded."""
    check_name(id)
    conditions = conditions_of(request)
    return await _submit_and_wait(request, owner, id, idempotency_key, prefer, conditions)


async def _submit_and_wait(
    request: Request,
    owner: str,
    name: str | None,
    key: str | None,
    prefer: str | None,
    conditions: Conditions,
) -> Response:
    """Check and queue a fit, wait a while for it, and answer 201 if it is done or else 202."""
    service, preferred = service_of(request), preferences(prefer)

    def submit(upload: Upload) -> StoredModel:
        payload, options = arrays.read_payload(upload, operations.FIT)
        room = service.models.free_quota(owner, name)
        planned = book_fit(payload.tables, options, upload.guard, room, payload.file_names)
        packed = pack_upload(payload.tables, options, planned.effort)
        upload.guard.release_slot()
        fit_id = service.models.submit(owner, packed, planned, key or None, name, conditions)
        service.runner.wake()
        with _unless_deleted(name):
            return service.models.get(owner, fit_id)

    model, reservation = await receive_and_run(request, submit)
    reservation.close()
    model = await _awaited(request, owner, model, preferred.wait_seconds)
    if model.is_replaced and not model.has_summary:
        raise ReplacedError(
            "model_replaced",
            f"This request was fitted before, as version {model.version} of {name}. A later fit "
            f"has replaced it, and nothing was changed now. Ask for {name}, or refit it with a new "
            "Idempotency-Key.",
        )
    # Until it has succeeded, the name may lead to another fit.
    status, address = (201, model.address) if model.status == "succeeded" else (202, model.id)
    headers = {"Location": f"{service.settings.root_path}{PATH}/{address}", "ETag": model.etag}
    fields = _model_fields(model)
    if preferred.is_minimal:
        fields, headers = minimal(_in_outline(fields)), headers | MINIMAL_APPLIED
    return Response(orjson.dumps(fields), status, headers, _JSON)


async def _awaited(request: Request, owner: str, model: StoredModel, seconds: float) -> StoredModel:
    """Return the model once its fit has ended, or as it stands after so many seconds."""
    models, started = service_of(request).models, time.monotonic()
    # It is accepted, whatever happens now; so even a shutdown must leave the caller its id.
    with contextlib.suppress(asyncio.CancelledError):
        while model.status in ACTIVE_STATUSES and (waited := time.monotonic() - started) < seconds:
            await anyio.sleep(min(0.01 + waited / 20, 0.25))
            if await request.is_disconnected():
                raise AbandonedError
            with contextlib.suppress(UnavailableError), _unless_deleted(model.name):
                model = await anyio.to_thread.run_sync(models.get, owner, model.id)
    return model


@contextlib.contextmanager
def _unless_deleted(name: str | None) -> Iterator[None]:
    """Enclose a look at a fit that was just accepted, and say so if it has been deleted since."""
    try:
        yield
    except NotFoundError:
        raise ConflictError(
            "model_deleted",
            f"This fit was accepted, but {name or 'it'} was deleted while the request waited, so "
            "nothing of it is kept. Send it again if it is still wanted.",
        ) from None


@router.get(PATH, response_model=model_schemas.ModelPage, responses=docs.errors(401, 422, 503))
def list_models(request: Request, owner: Owner, page: Annotated[PageOptions, Query()]) -> Response:
    """The caller's models, newest first and in outline."""
    service = service_of(request)
    models, total = service.models.page(owner, page.status, page.limit, page.offset)
    items = [_in_outline(_model_fields(model)) for model in models]
    return page.reply(service.settings.root_path + PATH, items, total)


@router.get(
    PATH + "/{id}",
    response_model=model_schemas.FittedModel,
    responses={200: {"headers": docs.ETAG_HEADER}, **docs.NOT_MODIFIED}
    | MODEL_ERRORS
    | docs.errors(412),
    openapi_extra={"parameters": _CONDITIONS},
)
def get_model(request: Request, owner: Owner, id: str) -> Response:
    """One model; once it is fitted, with every field of an estimate but the outputs."""
    model, conditions = service_of(request).models.get(owner, id), conditions_of(request)
    conditions.require_match(id, model.id)
    if conditions.is_known(model.etag):
        return Response(None, 304, {"ETag": model.etag})
    return Response(orjson.dumps(_model_fields(model)), 200, {"ETag": model.etag}, _JSON)


@router.delete(
    PATH + "/{id}",
    status_code=204,
    responses=MODEL_ERRORS | docs.errors(412),
    openapi_extra={"parameters": _CONDITIONS},
)
def delete_model(request: Request, owner: Owner, id: str) -> None:
    """Stop the fit if it is under way, and remove the model."""
    service = service_of(request)
    for fit_id in service.models.delete(owner, id, conditions_of(request)):
        service.cache.drop(fit_id)
