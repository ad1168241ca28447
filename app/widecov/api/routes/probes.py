"""For orchestrators and monitoring."""

import contextlib

from fastapi import APIRouter, Depends, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST

from widecov import __version__
from widecov.api.contract import documentation as docs
from widecov.api.contract import schemas
from widecov.api.state import service_of
from widecov.api.telemetry import metrics
from widecov.api.traffic.auth import authenticate
from widecov.errors import UnavailableError

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def check_health() -> schemas.Health:
    """The process is alive. Needs no key."""
    return schemas.Health(status="ok", version=__version__)


@router.get("/readyz", responses=docs.errors(503))
def check_readiness(request: Request) -> schemas.Health:
    """The job store answers and simulations can run. Needs no key."""
    service = service_of(request)
    service.store.counts()
    if problem := service.runner.problem:
        raise UnavailableError("not_ready", f"{problem} Jobs wait in the store meanwhile.")
    return schemas.Health(status="ok", version=__version__)


@router.get(
    "/metrics",
    dependencies=[Depends(authenticate)],
    response_class=Response,
    responses={200: {"content": docs.text_or_binary("text/plain")}, **docs.errors(401, 503)},
)
def get_metrics(request: Request) -> Response:
    """Metrics in Prometheus's text format."""
    service = service_of(request)
    stored = {}
    with contextlib.suppress(UnavailableError):  # the rest is needed most when something is wrong
        stored = {"jobs": service.store.counts(), "models": service.models.counts()}
    lanes = {lane.name: lane.slots.statistics() for lane in service.lanes}
    text = metrics.exposition(metrics.Present(stored, service.budget, lanes))
    return Response(text, media_type=CONTENT_TYPE_LATEST)
