"""Running a server or a worker under uvicorn."""

import logging.config
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack

import pyarrow
import uvicorn
from fastapi import FastAPI

from widecov.api.application import create_app, create_worker_app
from widecov.api.startup import prepare
from widecov.api.telemetry.logs import logging_config
from widecov.api.telemetry.vitals import SHARED_FOLDER
from widecov.api.traffic.connection import Connection
from widecov.errors import wrong_setting
from widecov.runtime.process import end_with_parent, share_one_heap
from widecov.runtime.settings import Settings, read_settings
from widecov.runtime.threads import own_the_process


def _own_process() -> Settings:
    end_with_parent()
    # The event loop waits this long for the interpreter after every system call.
    sys.setswitchinterval(0.001)
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())
    share_one_heap()
    settings = Settings()
    settings.keys  # noqa: B018  (read now, and not at the first request)
    own_the_process(settings.threads)
    return settings


def process_app() -> FastAPI:
    """The application, in a process that is there to serve it."""
    return create_app(_own_process())


def worker_app() -> FastAPI:
    return create_worker_app(_own_process())


def serve(host: str, port: int, workers: int, root_path: str | None = None) -> None:
    if root_path is not None:
        os.environ["WIDECOV_ROOT_PATH"] = root_path
    _run(process_app, host, port, workers)


def work(host: str, port: int) -> None:
    settings = read_settings()
    if not settings.simulation_workers and not settings.dask_scheduler:
        raise wrong_setting("simulation_workers", "is 0, so a worker would run no job")
    _run(worker_app, host, port, 1)


def _run(factory: Callable[[], FastAPI], host: str, port: int, processes: int) -> None:
    os.environ["WIDECOV_SERVER_PROCESSES"] = str(processes)
    settings = read_settings()
    logging.config.dictConfig(logging_config(settings.log_level))
    prepare(settings, host, has_callers=factory is process_app)
    with ExitStack() as stack:
        if processes > 1 and SHARED_FOLDER not in os.environ:
            shared = stack.enter_context(tempfile.TemporaryDirectory(prefix="widecov-metrics-"))
            os.environ[SHARED_FOLDER] = shared
        uvicorn.run(
            f"{__name__}:{factory.__name__}",
            factory=True,
            host=host,
            port=port,
            workers=processes,
            http=Connection,
            ws="none",
            access_log=False,
            log_config=logging_config(settings.log_level),
            timeout_graceful_shutdown=settings.shutdown_seconds,
        )
