"""Running the application under uvicorn."""

import ctypes
import os
import platform
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pyarrow
import uvicorn
from fastapi import FastAPI

from widecov.api.application import create_app
from widecov.api.state import make_executor
from widecov.api.telemetry.logs import logging_config
from widecov.api.traffic.connection import Connection
from widecov.runtime.settings import Settings, read_settings
from widecov.runtime.threads import own_the_process
from widecov.store.database import Database
from widecov.workers.local import end_with_parent

# M_ARENA_MAX, M_MMAP_THRESHOLD and M_TRIM_THRESHOLD. With the last two, a small request reuses
# the pages of the one before, and a large array goes back to the system as soon as it is freed.
_MALLOC_SETTINGS = ((-8, 1), (-3, 2**22), (-1, 2**25))


def process_app() -> FastAPI:
    """The application, in a process that is there to serve it."""
    end_with_parent()
    # The event loop waits this long for the interpreter after every system call.
    sys.setswitchinterval(0.001)
    _share_one_heap()
    settings = Settings()
    own_the_process(settings.threads)
    return create_app(settings)


def _share_one_heap() -> None:
    """Memory freed into a private heap is lost to other requests, and unseen by the budget."""
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())
    if platform.libc_ver()[0] == "glibc":
        for setting in _MALLOC_SETTINGS:
            ctypes.CDLL(None).mallopt(*setting)


def _ensure_temporary_folder(data_dir: Path) -> None:
    """Under a read-only root, the data folder is the one place that can be written."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        (folder := data_dir.resolve() / "scratch").mkdir(parents=True, exist_ok=True)
        os.environ["TMPDIR"] = str(folder)
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))


def serve(host: str, port: int, workers: int, root_path: str | None = None) -> None:
    os.environ["WIDECOV_SERVER_PROCESSES"] = str(workers)
    if root_path is not None:
        os.environ["WIDECOV_ROOT_PATH"] = root_path
    # What would stop every worker is said once, here, in plain words.
    settings = read_settings()
    Database(settings.data_dir, settings.postgres_url).close()
    make_executor(settings).close()
    _ensure_temporary_folder(settings.data_dir)
    with ExitStack() as stack:
        if workers > 1 and "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            shared = stack.enter_context(tempfile.TemporaryDirectory(prefix="widecov-metrics-"))
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = shared
        uvicorn.run(
            f"{__name__}:process_app",
            factory=True,
            host=host,
            port=port,
            workers=workers,
            http=Connection,
            ws="none",
            access_log=False,
            log_config=logging_config(settings.log_level),
            timeout_graceful_shutdown=settings.shutdown_seconds,
        )
