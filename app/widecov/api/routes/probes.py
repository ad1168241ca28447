"""The routes for orchestrators and monitoring: /healthz, /readyz and /metrics."""

from typing import Annotated, Literal

import anyio
from fastapi import APIRouter, Depends, Query, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST

from widecov import __version__
from widecov.api.contract import documentation as docs
from widecov.api.contract import schemas
from widecov.api.state import Service, service_of
from widecov.api.telemetry.status import metrics_page, status_of_every_process
from widecov.api.traffic.auth import authenticate
from widecov.errors import UnavailableError

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def check_health() -> schemas.Health:
    """Check that the process is alive. Needs no key."""
    return schemas.Health(status="ok", version=__version__)


@router.get("/readyz", responses=docs.errors(422, 503))
async def check_readiness(
    request: Request,
    exclude: Annotated[
        Literal["jobs"] | None,
        Query(
            description="`jobs`: only ask whether estimates are served, as a load balancer should."
        ),
    ] = None,
) -> schemas.Health:
    """Check that the store can be written, and that jobs advance. Needs no key."""
    service = service_of(request)
    if service.drain.has_begun:
        raise UnavailableError("shutting_down", "The server is draining, and will soon shut down.")
    if exclude is None:
        await anyio.to_thread.run_sync(_require_advancing_jobs, service)
    return schemas.Health(status="ok", version=__version__)


def _require_advancing_jobs(service: Service) -> None:
    """Raise UnavailableError unless the store works and every job runner can advance."""
    service.store.counts()
    service.database.require_healthy()
    for process in status_of_every_process(service):
        if problem := process.runner_problem:
            raise UnavailableError("not_ready", f"{problem} Jobs wait in the store meanwhile.")


@router.get(
    "/metrics",
    dependencies=[Depends(authenticate)],
    response_class=Response,
    responses={200: {"content": docs.text_or_binary("text/plain")}, **docs.errors(401, 503)},
)
def get_metrics(request: Request) -> Response:
    """Metrics in Prometheus's text format."""
    return Response(metrics_page(service_of(request)), media_type=CONTENT_TYPE_LATEST)
