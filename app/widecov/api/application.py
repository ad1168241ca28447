"""The FastAPI applications of a server and of a worker: their routes, middleware and lifespan."""

import asyncio
import mimetypes
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from pydantic.alias_generators import to_camel

from widecov import __version__
from widecov.api.contract.documentation import complete_openapi
from widecov.api.contract.problems import install_error_handlers
from widecov.api.routes import estimates, model_outputs, models, probes, simulations
from widecov.api.state import running_service
from widecov.api.telemetry.middleware import Telemetry
from widecov.api.telemetry.status import keep_publishing_status
from widecov.api.traffic.http_conventions import (
    CloseWhileDraining,
    Drain,
    HeadAsGet,
    LingeringClose,
    RootPathPrefix,
)
from widecov.runtime.settings import Settings

_CONSOLE = Path(__file__).parent / "console"
_CONSOLE_POLICY = "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'"
# Windows would take these from its registry, and browsers refuse a module that is text/plain.
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_MEDIA_TYPES |= {".csv": "text/csv", ".svg": "image/svg+xml", ".png": "image/png"}
_DESCRIPTION = (
    "Covariance and precision matrices when there are fewer samples than variables. Rows are "
    "samples. For portfolios, likelihoods and distances, use `method=blend`."
)


def create_app(settings: Settings | None = None) -> FastAPI:
    """Build the server's application: every route, the console and the middleware.

    `settings` are read from the environment if none are given.
    """
    settings = settings or Settings()
    drain = Drain(settings.drain_seconds)
    app = FastAPIOffline(
        title="widecov",
        version=__version__,
        description=_DESCRIPTION,
        lifespan=_lifespan(settings, drain),
        redoc_url=None,
        generate_unique_id_function=_operation_id,
        separate_input_output_schemas=False,
        swagger_ui_parameters={"validatorUrl": None},
    )
    for module in (estimates, models, model_outputs, simulations, probes):
        app.include_router(module.router)
    app.router.routes.insert(0, model_outputs.SCORING_ROUTE)
    for ending, media_type in _MEDIA_TYPES.items():
        mimetypes.add_type(media_type, ending)
    _add_console(app)
    install_error_handlers(app)
    app.add_middleware(HeadAsGet)  # the innermost
    app.add_middleware(Telemetry)
    app.add_middleware(RootPathPrefix, settings.root_path)
    if settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.cors_origins,
            allow_methods=["*"],
            allow_headers=["*"],
            expose_headers=["*"],  # browsers honour this wildcard, as no cookies are allowed
        )
    if settings.drain_seconds:
        app.add_middleware(CloseWhileDraining, drain)
    app.add_middleware(LingeringClose, settings.stall_seconds)
    complete_openapi(app)
    return app


def _add_console(app: FastAPI) -> None:
    """Serve the console's page at the root, and its other files under /console.

    The page asks for those under this release's number, so that a browser never mixes them with
    the ones that it has cached from an earlier release.
    """
    own_folder = f"console/{__version__}"
    for folder in (own_folder, "console"):
        app.mount(f"/{folder}", StaticFiles(directory=_CONSOLE))
    page = (_CONSOLE / "index.html").read_text("utf-8").replace('"console/', f'"{own_folder}/')
    headers = {"Content-Security-Policy": _CONSOLE_POLICY, "Cache-Control": "no-cache"}

    @app.get("/", include_in_schema=False)
    async def console() -> HTMLResponse:
        return HTMLResponse(page, headers=headers)


def create_worker_app(settings: Settings) -> FastAPI:
    """Build a worker's application, which runs jobs but serves only the probes and metrics."""
    app = FastAPI(openapi_url=None, lifespan=_lifespan(settings, Drain(0)))
    app.include_router(probes.router)
    install_error_handlers(app)
    app.add_middleware(HeadAsGet)
    app.add_middleware(Telemetry)
    return app


def _lifespan(
    settings: Settings, drain: Drain
) -> Callable[[FastAPI], AbstractAsyncContextManager[None]]:
    """Return the lifespan handler, which starts the `Service` and stops it at shutdown."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with running_service(settings, drain) as service:
            app.state.service = service
            drain.intercept_sigterm()
            chores = [
                asyncio.create_task(keep_publishing_status(service)),
                asyncio.create_task(service.cache.keep_dropping_ended(service.models)),
            ]
            yield
            for chore in chores:
                chore.cancel()
            await _wait_for_cancelled_requests()

    return lifespan


async def _wait_for_cancelled_requests() -> None:
    """Give the requests that a shutdown has just cancelled a moment to deliver their 503."""
    if cancelled := [task for task in asyncio.all_tasks() if task.cancelling()]:
        await asyncio.wait(cancelled, timeout=2)


def _operation_id(route: APIRoute) -> str:
    """Return a route's OpenAPI operation id: its function's name in camel case."""
    return to_camel(route.name)
