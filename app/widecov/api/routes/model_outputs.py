"""The routes that use a stored model: its outputs, its overview and its archive."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from starlette.routing import Route

from widecov.api.contract import documentation as docs
from widecov.api.contract import model_schemas
from widecov.api.routes import arrays
from widecov.api.routes.models import MODEL_ERRORS, PATH, conditions_of
from widecov.api.state import service_of
from widecov.api.traffic.auth import owner_of
from widecov.api.traffic.exchange import Reply, Upload, has_tiny_body, respond
from widecov.errors import NotFoundError
from widecov.estimation.fitted import Fitted
from widecov.estimation.models import archive
from widecov.estimation.options.requests import OutputOptions, UseOptions
from widecov.estimation.outputs.overview import overview
from widecov.formats import json as json_format
from widecov.formats.base import Result
from widecov.store.conditions import entity_tag
from widecov.store.models import FitInService, ReplacedError

router = APIRouter(tags=["models"])
_NPZ = "application/x-npz"
_WIDEST_INSTANT = 4096  # variables; matching more names would hold up the event loop
_USE_ERRORS = MODEL_ERRORS | docs.errors(400, 406, 409, 412, 413, 415)


def _by_hand(described: dict[str, Any], *headers: str) -> dict[str, Any]:
    """Add the id, the API key and these headers to the description of a route.

    These routes read them from the request, since FastAPI takes longer to pass them than the
    arithmetic of a point does.
    """
    parameters = [docs.MODEL_ID, *described.get("parameters", ()), *map(docs.sent_header, headers)]
    return described | {"parameters": parameters, "security": [{"apiKey": []}]}


@router.get(
    PATH + "/{id}/outputs",
    responses={200: docs.estimate_reply(), **_USE_ERRORS},
    openapi_extra=_by_hand(
        {"parameters": docs.query_parameters(OutputOptions)}, "Prefer", "If-Match"
    ),
)
async def get_model_outputs(request: Request) -> Response:
    """The reply that `POST /v1/estimate` would give, with no new fit."""
    return await _respond_with_loaded_model(request, arrays.stored_outputs)


@router.post(
    PATH + "/{id}/outputs",
    responses={200: docs.estimate_reply(), **_USE_ERRORS},
    openapi_extra=_by_hand(
        docs.array_request(model_schemas.UseRequest, UseOptions), "Prefer", "If-Match"
    ),
)
async def apply_model(request: Request) -> Response:
    """Outputs of a stored model for new `points` and `rhs`, with no new fit.

    A body that is one unnamed array or table is taken as whichever of the two the outputs need.
    """
    request.scope["route"] = SCORING_ROUTE  # for the log, since a plain route leaves no such note
    return await _respond_with_loaded_model(request, arrays.applied_outputs)


# The commonest call has a plain route too, which goes before the others and skips FastAPI's layers.
SCORING_ROUTE = Route(PATH + "/{id}/outputs", apply_model, methods=["POST"])


@router.get(
    PATH + "/{id}/overview",
    response_model=model_schemas.Overview,
    responses=_USE_ERRORS,
    openapi_extra=_by_hand({}, "If-Match"),
)
async def get_model_overview(request: Request) -> Response:
    """Correlations and eigenvalues of a stored model, few enough to draw at any width."""

    def work(upload: Upload, fitted: Fitted) -> Reply:
        chunks = json_format.write(Result(overview(fitted, upload.guard), {}))
        return Reply(chunks, headers=arrays.version_header(fitted.summary.get("version")))

    return await _respond_with_loaded_model(request, work)


@router.get(
    PATH + "/{id}/archive",
    response_class=Response,
    responses={
        200: {
            "description": "The file.",
            "content": docs.text_or_binary(_NPZ),
            "headers": docs.VERSION_HEADER | docs.ETAG_HEADER,
        },
        **docs.NOT_MODIFIED,
        **MODEL_ERRORS,
        **docs.errors(409, 412, 413),
    },
    openapi_extra=_by_hand({}, "If-Match", "If-None-Match"),
)
async def get_model_archive(request: Request) -> Response:
    """The fitted model, as a file that `widecov.load` opens."""
    service, owner, model_id = service_of(request), owner_of(request), request.path_params["id"]

    def headers_of(fit: FitInService) -> dict[str, str]:
        return {"ETag": entity_tag(fit.id)} | arrays.version_header(fit.version)

    def work(upload: Upload, fit: FitInService) -> Reply:
        headers = {"Content-Disposition": f'attachment; filename="{model_id}.widecov"'}
        upload.guard.claim(2 * fit.bytes)
        return Reply([service.models.archive_bytes(owner, fit.id)], _NPZ, headers | headers_of(fit))

    fit = await _fit_in_service(request, owner)
    if conditions_of(request).is_known(entity_tag(fit.id)):
        return Response(None, 304, headers_of(fit))
    return await respond(request, lambda upload: _on_latest_fit(request, upload, fit, work))


async def _respond_with_loaded_model(
    request: Request, work: Callable[[Upload, Fitted], Reply]
) -> Response:
    """Answer by running `work` on the model, which is loaded through the cache.

    The store is always asked which fit is in service. For a small request, the answer from the fit
    that is cached is worked out meanwhile, and is sent only if the store names that very fit.
    """
    service, owner = service_of(request), owner_of(request)

    def load_and_work(upload: Upload, fit: FitInService) -> Reply:
        def load() -> Fitted:
            upload.guard.require_thread()
            upload.guard.claim(3 * fit.bytes)
            fitted: Fitted = archive.loads(service.models.archive_bytes(owner, fit.id))
            return fitted.with_reply_fields(version=fit.version) if fit.version else fitted

        with service.cache.using(owner, fit, load) as (fitted, uncached):
            upload.guard.uncached_model_bytes = uncached
            if len(fitted.variables.sent.numbers) > _WIDEST_INSTANT:
                upload.guard.require_thread()
            return work(upload, fitted)

    async def try_cached_fit(cached: FitInService, upload: Upload) -> Reply | None:
        asking = _fit_in_service(request, owner)
        reply = upload.guard.try_instantly(lambda: load_and_work(upload, cached))
        in_service.append(await asking)
        return reply if in_service == [cached] else None

    cached = service.cache.fit_called(owner, request.path_params["id"])
    first_try = partial(try_cached_fit, cached) if cached and has_tiny_body(request) else None
    # Without a try, the store is asked first, so that a refusal need not wait for a large body.
    in_service = [] if first_try else [await _fit_in_service(request, owner)]
    return await respond(
        request,
        lambda upload: _on_latest_fit(request, upload, in_service[0], load_and_work),
        first_try=first_try,
    )


def _fit_in_service(request: Request, owner: str) -> Awaitable[FitInService]:
    """Start asking which fit the path's id or name leads to. Any `If-Match` must name that fit."""
    model_id = request.path_params["id"]
    asking = service_of(request).models.ask_in_service(owner, model_id)

    async def checked() -> FitInService:
        fit = await asking
        conditions_of(request).require_match(model_id, fit.id)
        return fit

    return checked() if "if-match" in request.headers else asking


def _on_latest_fit(
    request: Request,
    upload: Upload,
    fit: FitInService,
    work: Callable[[Upload, FitInService], Reply],
) -> Reply:
    """Run `work` on a fit; and on the next, if a refit replaces it before it has been read."""
    model_id = request.path_params["id"]
    while True:
        try:
            return work(upload, fit)
        except (NotFoundError, ReplacedError):
            fit = service_of(request).models.in_service(owner_of(request), model_id)
            conditions_of(request).require_match(model_id, fit.id)
