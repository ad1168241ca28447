"""The routes of stored models: fit once, use many times. Plain `def` routes run in a thread."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable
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
from widecov.api.traffic.exchange import Reply, Upload, receive_and_run, respond
from widecov.api.traffic.request_guard import AbandonedError
from widecov.errors import NotFoundError, UnavailableError
from widecov.estimation import operations
from widecov.estimation.fitted import Fitted
from widecov.estimation.models import archive
from widecov.estimation.models.stored_fit import book_fit, pack_upload
from widecov.estimation.options.requests import FitOptions, OutputOptions, UseOptions
from widecov.estimation.outputs.overview import overview
from widecov.formats import json as json_format
from widecov.formats.base import Result
from widecov.store.models import FitInService, ReplacedError, StoredModel
from widecov.store.names import check_name
from widecov.store.records import ACTIVE_STATUSES

router = APIRouter(tags=["models"])
_PATH = "/v1/models"
_JSON, _NPZ = "application/json", "application/x-npz"
_MODEL_ERRORS = docs.errors(401, 404, 422, 503)
_USE_ERRORS = _MODEL_ERRORS | docs.errors(400, 406, 409, 413, 415)
_DEFAULT_WAIT, _LONGEST_WAIT = 10.0, 600.0


def _model_fields(model: StoredModel) -> dict[str, Any]:
    """Return the fields of the JSON reply that describes a stored model."""
    own: dict[str, Any] = {"error_code": model.error_code, "bytes": model.bytes}
    if model.name:
        own |= {"id": model.address, "name": model.name, "fit_id": model.id}
        own |= {"version": model.version or 0} | ({"refit": model.refit} if model.refit else {})
    return job_fields(model) | own | model.facts


def _seconds_to_wait(prefer: str) -> float:
    """Return how long a request waits for its fit, as its `Prefer` header asks."""
    if wait := re.search(r'\bwait\s*=\s*"?(\d{1,9}(\.\d+)?)', prefer, re.IGNORECASE):
        return min(float(wait[1]), _LONGEST_WAIT)
    return 0.0 if "respond-async" in prefer.lower() else _DEFAULT_WAIT


_LOCATION = {"model": model_schemas.FittedModel, "headers": {"Location": docs.header("Its path.")}}


_FIT_ROUTE: dict[str, Any] = {
    "status_code": 201,
    "responses": {
        201: {"description": "It is fitted.", **_LOCATION},
        202: {"description": "It is stored, but not fitted: see its `status`.", **_LOCATION},
        **docs.errors(400, 401, 413, 415, 422, 503),
    },
}
_Prefer = Annotated[
    str | None, Header(alias="Prefer", description="`wait=N`: N seconds for the fit, not 10.")
]


@router.post(
    _PATH, openapi_extra=docs.array_request(model_schemas.FitRequest, FitOptions), **_FIT_ROUTE
)
async def create_model(
    request: Request, owner: Owner, idempotency_key: IdempotencyKey = None, prefer: _Prefer = None
) -> Response:
    """Fit a model to `data` and keep it. The data are on disk before the reply is sent."""
    return await _submit_and_wait(request, owner, None, idempotency_key, prefer)


@router.put(
    _PATH + "/{id}",
    openapi_extra=docs.array_request(model_schemas.FitRequest, FitOptions),
    **_FIT_ROUTE,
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
    return await _submit_and_wait(request, owner, id, idempotency_key, prefer)


async def _submit_and_wait(
    request: Request, owner: str, name: str | None, key: str | None, prefer: str | None
) -> Response:
    """Check and queue a fit, wait a while for it, and answer 201 if it is done or else 202."""
    service = service_of(request)

    def submit(upload: Upload) -> StoredModel:
        tables, options = arrays.read_request(upload, operations.FIT)
        planned = book_fit(tables, options, upload.guard, service.models.free_quota(owner, name))
        packed = pack_upload(tables, options, planned.effort)
        upload.guard.release_slot()
        model_id = service.models.submit(owner, packed, planned, key or None, name)
        service.runner.wake()
        return service.models.get(owner, model_id)

    model, reservation = await receive_and_run(request, submit)
    reservation.close()
    started, wait_seconds = time.monotonic(), _seconds_to_wait(prefer or "")
    # It is accepted, whatever happens now; so even a shutdown must leave the caller its id.
    with contextlib.suppress(asyncio.CancelledError):
        while (
            model.status in ACTIVE_STATUSES
            and (waited := time.monotonic() - started) < wait_seconds
        ):
            await anyio.sleep(min(0.01 + waited / 20, 0.25))
            if await request.is_disconnected():
                raise AbandonedError
            with contextlib.suppress(UnavailableError):
                model = await anyio.to_thread.run_sync(service.models.get, owner, model.id)
    # Until it has succeeded, the name may lead to another fit.
    status, address = (201, model.address) if model.status == "succeeded" else (202, model.id)
    headers = {"Location": f"{service.settings.root_path}{_PATH}/{address}"}
    return Response(orjson.dumps(_model_fields(model)), status, headers, _JSON)


@router.get(_PATH, response_model=model_schemas.ModelPage, responses=docs.errors(401, 422, 503))
def list_models(request: Request, owner: Owner, page: Annotated[PageOptions, Query()]) -> Response:
    """The caller's models, newest first and in outline."""
    service = service_of(request)
    models, total = service.models.page(owner, page.status, page.limit, page.offset)
    return page.reply(service.settings.root_path + _PATH, list(map(_model_fields, models)), total)


@router.get(_PATH + "/{id}", response_model=model_schemas.FittedModel, responses=_MODEL_ERRORS)
def get_model(request: Request, owner: Owner, id: str) -> Response:
    """One model; once it is fitted, with every field of an estimate but the outputs."""
    model = service_of(request).models.get(owner, id)
    return Response(orjson.dumps(_model_fields(model)), media_type=_JSON)


@router.delete(_PATH + "/{id}", status_code=204, responses=_MODEL_ERRORS)
def delete_model(request: Request, owner: Owner, id: str) -> None:
    """Stop the fit if it is under way, and remove the model."""
    service = service_of(request)
    for fit_id in service.models.delete(owner, id):
        service.cache.drop(fit_id)


@router.get(
    _PATH + "/{id}/outputs",
    responses={200: docs.estimate_reply(), **_USE_ERRORS},
    openapi_extra={"parameters": docs.query_parameters(OutputOptions)},
)
async def get_model_outputs(request: Request, owner: Owner, id: str) -> Response:
    """The reply that `POST /v1/estimate` would give, with no new fit."""
    return await _respond_with_loaded_model(request, owner, id, arrays.stored_outputs)


@router.post(
    _PATH + "/{id}/outputs",
    responses={200: docs.estimate_reply(), **_USE_ERRORS},
    openapi_extra=docs.array_request(model_schemas.UseRequest, UseOptions),
)
async def apply_model(request: Request, owner: Owner, id: str) -> Response:
    """Outputs of a stored model for new `points` and `rhs`, with no new fit.

    A body that is one unnamed array or table is taken as whichever of the two the outputs need.
    """
    return await _respond_with_loaded_model(request, owner, id, arrays.applied_outputs)


@router.get(_PATH + "/{id}/overview", response_model=model_schemas.Overview, responses=_USE_ERRORS)
async def get_model_overview(request: Request, owner: Owner, id: str) -> Response:
    """Correlations and eigenvalues of a stored model, few enough to draw at any width."""

    def work(upload: Upload, fitted: Fitted) -> Reply:
        chunks = json_format.write(Result(overview(fitted, upload.guard), {}))
        return Reply(chunks, headers=arrays.version_header(fitted.summary.get("version")))

    return await _respond_with_loaded_model(request, owner, id, work)


@router.get(
    _PATH + "/{id}/archive",
    response_class=Response,
    responses={
        200: {
            "description": "The file.",
            "content": docs.text_or_binary(_NPZ),
            "headers": docs.VERSION_HEADER,
        },
        **_MODEL_ERRORS,
        **docs.errors(409, 413),
    },
)
async def get_model_archive(request: Request, owner: Owner, id: str) -> Response:
    """The fitted model, as a file that `widecov.load` opens."""

    def work(upload: Upload, fit: FitInService) -> Reply:
        headers = {"Content-Disposition": f'attachment; filename="{id}.widecov"'}
        headers |= arrays.version_header(fit.version)
        upload.guard.claim(2 * fit.bytes)
        return Reply([service_of(request).models.archive_bytes(owner, fit.id)], _NPZ, headers)

    return await _respond_with_stored_fit(request, owner, id, work)


async def _respond_with_loaded_model(
    request: Request, owner: str, model_id: str, work: Callable[[Upload, Fitted], Reply]
) -> Response:
    """Answer by running `work` on the model, which is loaded through the cache."""
    service = service_of(request)

    def load_and_work(upload: Upload, fit: FitInService) -> Reply:
        def load() -> Fitted:
            upload.guard.claim(3 * fit.bytes)
            fitted: Fitted = archive.loads(service.models.archive_bytes(owner, fit.id))
            return fitted

        with service.cache.using(fit.id, load) as (fitted, uncached):
            upload.guard.uncached_model_bytes = uncached
            return work(
                upload, fitted.with_reply_fields(version=fit.version) if fit.version else fitted
            )

    return await _respond_with_stored_fit(request, owner, model_id, load_and_work)


async def _respond_with_stored_fit(
    request: Request, owner: str, model_id: str, work: Callable[[Upload, FitInService], Reply]
) -> Response:
    """Answer by running `work` on the fit that a model's id or name leads to.

    If a refit replaces that fit meanwhile, the work starts again on the new one.
    """
    service = service_of(request)
    try:
        first = await anyio.to_thread.run_sync(service.models.in_service, owner, model_id)
    except (NotFoundError, ReplacedError):
        service.cache.drop(model_id)
        raise

    def work_on_latest_fit(upload: Upload) -> Reply:
        fit = first
        while True:
            try:
                return work(upload, fit)
            except (NotFoundError, ReplacedError):  # since it was looked up
                fit = service.models.in_service(owner, model_id)

    return await respond(request, work_on_latest_fit)
