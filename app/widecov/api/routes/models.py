"""Models: fit once, use many times. Plain `def` routes run in a thread."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable
from typing import Annotated, Any

import anyio
import orjson
from fastapi import APIRouter, Header, Query, Request, Response

from widecov.api.contract import documentation as docs
from widecov.api.contract import model_schemas
from widecov.api.contract.job_replies import record
from widecov.api.routes import arrays
from widecov.api.routes.paging import IdempotencyKey, PageOptions
from widecov.api.state import service_of
from widecov.api.traffic.auth import Owner
from widecov.api.traffic.exchange import Upload, exchange, perform
from widecov.api.traffic.reply import Reply
from widecov.api.traffic.request_guard import AbandonedError
from widecov.errors import NotFoundError, UnavailableError
from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs import request_arrays
from widecov.estimation.models import archive
from widecov.estimation.models.background_fit import pack_upload
from widecov.estimation.models.precheck import plan
from widecov.estimation.options.requests import FitOptions, OutputOptions, UseOptions
from widecov.estimation.outputs.overview import overview
from widecov.formats import json as json_format
from widecov.formats.base import Result
from widecov.store.models import StoredModel
from widecov.store.records import ACTIVE_STATUSES

router = APIRouter(tags=["models"])
_PATH = "/v1/models"
_JSON = "application/json"
_MODEL_ERRORS = docs.errors(401, 404, 422, 503)
_USE_ERRORS = _MODEL_ERRORS | docs.errors(400, 406, 409, 413, 415)
_DEFAULT_WAIT, _LONGEST_WAIT = 10.0, 600.0


def _as_dict(model: StoredModel) -> dict[str, Any]:
    return record(model) | {"error_code": model.error_code, "bytes": model.bytes} | model.facts


def _seconds_to_wait(prefer: str) -> float:
    if wait := re.search(r'\bwait\s*=\s*"?(\d{1,9}(\.\d+)?)', prefer, re.IGNORECASE):
        return min(float(wait[1]), _LONGEST_WAIT)
    return 0.0 if "respond-async" in prefer.lower() else _DEFAULT_WAIT


_LOCATION = {"model": model_schemas.FittedModel, "headers": {"Location": docs.header("Its path.")}}


@router.post(
    _PATH,
    status_code=201,
    responses={
        201: {"description": "It is fitted.", **_LOCATION},
        202: {"description": "It is stored, but not fitted: see its `status`.", **_LOCATION},
        **docs.errors(400, 401, 413, 415, 422, 503),
    },
    openapi_extra=docs.array_request(model_schemas.FitRequest, FitOptions),
)
async def create_model(
    request: Request,
    owner: Owner,
    idempotency_key: IdempotencyKey = None,
    prefer: Annotated[
        str | None, Header(alias="Prefer", description="`wait=N`: N seconds for the fit, not 10.")
    ] = None,
) -> Response:
    """Fit a model to `data` and keep it. The data are on disk before the reply is sent."""
    service = service_of(request)

    def submit(upload: Upload) -> StoredModel:
        tables, options = arrays.read(upload, request_arrays.FIT)
        planned = plan(tables, options, upload.guard, service.models.room(owner))
        packed = pack_upload(tables, options, planned.effort)
        upload.guard.step_aside()
        model_id = service.models.submit(owner, packed, planned, idempotency_key or None)
        service.runner.wake()
        return service.models.get(owner, model_id)

    model, ticket = await perform(request, submit)
    ticket.close()
    started, patience = time.monotonic(), _seconds_to_wait(prefer or "")
    # It is accepted, whatever happens now; so even a shutdown must leave the caller its id.
    with contextlib.suppress(asyncio.CancelledError):
        while model.status in ACTIVE_STATUSES and (waited := time.monotonic() - started) < patience:
            await anyio.sleep(min(0.01 + waited / 20, 0.25))
            if await request.is_disconnected():
                raise AbandonedError
            with contextlib.suppress(UnavailableError):
                model = await anyio.to_thread.run_sync(service.models.get, owner, model.id)
    headers = {"Location": f"{service.settings.root_path}{_PATH}/{model.id}"}
    status = 201 if model.status == "succeeded" else 202
    return Response(orjson.dumps(_as_dict(model)), status, headers, _JSON)


@router.get(_PATH, response_model=model_schemas.ModelPage, responses=docs.errors(401, 422, 503))
def list_models(request: Request, owner: Owner, page: Annotated[PageOptions, Query()]) -> Response:
    """The caller's models, newest first and in outline."""
    service = service_of(request)
    models, total = service.models.page(owner, page.status, page.limit, page.offset)
    return page.reply(service.settings.root_path + _PATH, list(map(_as_dict, models)), total)


@router.get(_PATH + "/{id}", response_model=model_schemas.FittedModel, responses=_MODEL_ERRORS)
def get_model(request: Request, owner: Owner, id: str) -> Response:
    """One model; once it is fitted, with every field of an estimate but the outputs."""
    model = service_of(request).models.get(owner, id)
    return Response(orjson.dumps(_as_dict(model)), media_type=_JSON)


@router.delete(_PATH + "/{id}", status_code=204, responses=_MODEL_ERRORS)
def delete_model(request: Request, owner: Owner, id: str) -> None:
    """Stop the fit if it is under way, and remove the model."""
    service = service_of(request)
    service.models.delete(owner, id)
    service.cache.drop(id)


@router.get(
    _PATH + "/{id}/outputs",
    responses={200: docs.estimate_reply(), **_USE_ERRORS},
    openapi_extra={"parameters": docs.query_parameters(OutputOptions)},
)
async def get_model_outputs(request: Request, owner: Owner, id: str) -> Response:
    """The reply that `POST /v1/estimate` would give, with no new fit."""
    return await _with_model(request, owner, id, arrays.stored_outputs)


@router.post(
    _PATH + "/{id}/outputs",
    responses={200: docs.estimate_reply(), **_USE_ERRORS},
    openapi_extra=docs.array_request(model_schemas.UseRequest, UseOptions),
)
async def apply_model(request: Request, owner: Owner, id: str) -> Response:
    """The same, for `points` and `rhs`. A bare array or table is whichever the outputs need."""
    return await _with_model(request, owner, id, arrays.applied_outputs)


@router.get(_PATH + "/{id}/overview", response_model=model_schemas.Overview, responses=_USE_ERRORS)
async def get_model_overview(request: Request, owner: Owner, id: str) -> Response:
    """Enough to draw a model of any width."""

    def work(upload: Upload, fitted: Fitted) -> Reply:
        return Reply(json_format.write(Result(overview(fitted, upload.guard), {})))

    return await _with_model(request, owner, id, work)


async def _with_model(
    request: Request, owner: str, model_id: str, work: Callable[[Upload, Fitted], Reply]
) -> Response:
    service = service_of(request)
    try:
        size = await anyio.to_thread.run_sync(service.models.fitted_bytes, owner, model_id)
    except NotFoundError:
        service.cache.drop(model_id)
        raise

    def with_it(upload: Upload) -> Reply:
        def load() -> Fitted:
            upload.guard.claim(3 * size)
            fitted: Fitted = archive.loads(service.models.form(owner, model_id))
            return fitted

        with service.cache.using(model_id, load) as (fitted, uncached):
            upload.guard.besides = uncached
            return work(upload, fitted)

    return await exchange(request, with_it)
