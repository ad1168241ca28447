"""The application factory."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.routing import APIRoute
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from pydantic.alias_generators import to_camel

from widecov import __version__
from widecov.api.contract.documentation import complete_openapi
from widecov.api.contract.problems import install_handlers
from widecov.api.routes import estimates, probes, simulations
from widecov.api.state import running
from widecov.api.telemetry.middleware import Telemetry
from widecov.settings import Settings

_CONSOLE = Path(__file__).parent / "console"
_CONSOLE_POLICY = "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'"
_DESCRIPTION = (
    "Covariance and precision matrices when there are fewer samples than variables. Rows are "
    "samples. For portfolios, likelihoods and distances, use `method=auto`."
)


def _operation_id(route: APIRoute) -> str:
    return to_camel(route.name)


def create_app(settings: Settings | None = None) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        with running(settings or Settings()) as app.state.service:
            yield

    app = FastAPIOffline(
        title="widecov",
        version=__version__,
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        generate_unique_id_function=_operation_id,
        separate_input_output_schemas=False,
        swagger_ui_parameters={"validatorUrl": None},
    )
    for module in (estimates, simulations, probes):
        app.include_router(module.router)
    app.mount("/console", StaticFiles(directory=_CONSOLE))

    @app.get("/", include_in_schema=False)
    async def console() -> FileResponse:
        headers = {"Content-Security-Policy": _CONSOLE_POLICY}
        return FileResponse(_CONSOLE / "index.html", headers=headers)

    install_handlers(app)
    app.add_middleware(Telemetry)
    complete_openapi(app)
    return app
