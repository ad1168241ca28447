"""The routes that compute from arrays and store nothing, and the route that lists the methods."""

from fastapi import APIRouter, Depends, Request, Response

from widecov.api.contract import batch_schemas, preview_schemas, schemas
from widecov.api.contract import documentation as docs
from widecov.api.routes import arrays
from widecov.api.traffic.auth import authenticate
from widecov.api.traffic.exchange import respond
from widecov.estimation.options.method_list import method_list
from widecov.estimation.options.requests import (
    BatchOptions,
    CompareOptions,
    EstimateOptions,
    LossOptions,
    PreviewOptions,
)

router = APIRouter(tags=["estimates"], dependencies=[Depends(authenticate)])
_ERRORS = docs.errors(400, 401, 406, 413, 415, 422, 503)
_PREFER = docs.sent_header("Prefer")


@router.post(
    "/v1/estimate",
    responses={200: docs.estimate_reply(), **_ERRORS},
    openapi_extra=docs.array_request(schemas.EstimateRequest, EstimateOptions, _PREFER),
)
async def estimate(request: Request) -> Response:
    """A positive definite covariance for `data`, and whatever follows from it."""
    return await respond(request, arrays.estimate)


@router.post(
    "/v1/batch",
    responses={200: docs.batch_reply(), **_ERRORS},
    openapi_extra=docs.array_request(batch_schemas.BatchRequest, BatchOptions, _PREFER),
)
async def estimate_many(request: Request) -> Response:
    """An estimate for each slice of `data`, each `window` of its rows, or each group `by`."""
    return await respond(request, arrays.estimate_many)


@router.post(
    "/v1/loss",
    response_model=schemas.LossReply,
    responses=_ERRORS,
    openapi_extra=docs.array_request(schemas.LossRequest, LossOptions),
)
async def compute_losses(request: Request) -> Response:
    """Every loss of `estimate` against `truth`."""
    return await respond(request, arrays.loss)


@router.post(
    "/v1/compare",
    response_model=schemas.Comparison,
    responses=_ERRORS,
    openapi_extra=docs.array_request(schemas.CompareRequest, CompareOptions),
)
async def compare(request: Request) -> Response:
    """Rank methods on `data` by the likelihood of held-out samples, in five blocks."""
    return await respond(request, arrays.compare)


@router.post(
    "/v1/preview",
    response_model=preview_schemas.Preview,
    responses=_ERRORS,
    openapi_extra=docs.array_request(preview_schemas.PreviewRequest, PreviewOptions),
)
async def preview(request: Request) -> Response:
    """The first rows and columns of `data` as they are read, and what each is used as."""
    return await respond(request, arrays.preview)


@router.get("/v1/methods", responses=docs.errors(401))
async def list_methods() -> schemas.MethodList:
    """Each method: what it is best for, its parameters and its source."""
    return schemas.MethodList.model_validate(method_list())
