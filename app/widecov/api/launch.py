"""Starting a server or a worker under uvicorn, with the checks that are made once beforehand."""

import gc
import ipaddress
import logging
import logging.config
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import pyarrow
import uvicorn
from fastapi import FastAPI

from widecov.api.application import create_app, create_worker_app
from widecov.api.state import make_executor
from widecov.api.telemetry.logs import logging_config
from widecov.api.telemetry.status import SHARED_FOLDER_VARIABLE
from widecov.api.traffic.http_conventions import KEEP_ALIVE_SECONDS, NoUpgradeProtocol
from widecov.errors import UnavailableError, wrong_setting
from widecov.runtime.process import end_with_parent, share_one_heap
from widecov.runtime.settings import Settings, read_settings, unknown_settings
from widecov.runtime.threads import set_server_threads
from widecov.store import owners
from widecov.store.database import Database

_log = logging.getLogger(__name__)


def serve(host: str, port: int, workers: int, root_path: str | None = None) -> None:
    """Serve the API in `workers` processes, until a signal stops them."""
    if root_path is not None:
        os.environ["WIDECOV_ROOT_PATH"] = root_path
    _run(_server_app, host, port, workers)


def work(host: str, port: int) -> None:
    """Run jobs from the store until stopped, serving only the probes and the metrics."""
    settings = read_settings()
    if not settings.simulation_workers and not settings.dask_scheduler:
        raise wrong_setting("simulation_workers", "is 0, so a worker would run no job")
    _run(_worker_app, host, port, 1)


def _server_app() -> FastAPI:
    """Set up this process and build the server's application. Uvicorn calls this by name."""
    return create_app(_configure_process())


def _worker_app() -> FastAPI:
    """Set up this process and build a worker's application. Uvicorn calls this by name."""
    return create_worker_app(_configure_process())


def _configure_process() -> Settings:
    """Tune the interpreter, allocators and threads for serving, and return the settings."""
    end_with_parent()
    # The event loop waits this long for the GIL after every system call.
    sys.setswitchinterval(0.001)
    gc.freeze()  # or every full collection would walk all the loaded modules
    # The log gives no source line, thread or process. These are the switches of logging's manual.
    logging._srcfile = None
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())
    share_one_heap()
    settings = Settings()
    settings.keys  # noqa: B018  (read now, and not at the first request)
    set_server_threads(settings.threads)
    return settings


def _run(factory: Callable[[], FastAPI], host: str, port: int, processes: int) -> None:
    """Check the settings, then have uvicorn serve `factory`'s application in each process."""
    os.environ["WIDECOV_SERVER_PROCESSES"] = str(processes)
    settings = read_settings()
    logging.config.dictConfig(logging_config(settings.log_level))
    _check_before_start(settings, host, has_callers=factory is _server_app)
    with ExitStack() as stack:
        if processes > 1 and SHARED_FOLDER_VARIABLE not in os.environ:
            shared = stack.enter_context(tempfile.TemporaryDirectory(prefix="widecov-metrics-"))
            # prometheus_client reads this when it is imported, which each new process does afresh.
            os.environ[SHARED_FOLDER_VARIABLE] = shared
        uvicorn.run(
            f"{__name__}:{factory.__name__}",
            factory=True,
            host=host,
            port=port,
            workers=processes,
            http=NoUpgradeProtocol,
            ws="none",
            access_log=False,
            log_config=logging_config(settings.log_level),
            timeout_keep_alive=KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=settings.shutdown_seconds,
        )


def _check_before_start(settings: Settings, host: str, *, has_callers: bool) -> None:
    """Warn of risky settings, and raise in plain words whatever would stop every process.

    `has_callers` is false for a worker, which leaves the owners of stored jobs alone.
    """
    for name, nearest in unknown_settings().items():
        _log.warning("unknown_setting", extra={"variable": name, "nearest": nearest})
    if not settings.keys.owners and not _is_loopback(host):
        detail = "Whoever can reach this address may use the server. Set WIDECOV_API_KEYS."
        _log.warning("no_api_keys", extra={"host": host, "detail": detail})
    if short := settings.keys.short_count:
        detail = "They can be guessed. A line of the file with only an owner on it is such a key."
        _log.warning("short_api_keys", extra={"count": short, "detail": detail})
    if settings.api_key and not settings.uses_lone_key:
        detail = "WIDECOV_API_KEY is no key of this server, since other keys are set."
        _log.warning("api_key_unused", extra={"detail": detail})
    _ensure_temporary_folder(settings.data_dir)
    with closing(Database(settings.data_dir, settings.postgres_url)) as database:
        if has_callers:
            _reconcile_owners(settings, database)
    make_executor(settings).close()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _reconcile_owners(settings: Settings, database: Database) -> None:
    """Update who may see the stored jobs and models, to match the present API keys.

    A key that has been given an owner's name passes what it stored on to that owner.
    """
    keys = settings.keys
    owners.stop_passing_on(
        database, keys.owners.keys() - keys.heirs if keys.owners else [owners.NOBODY]
    )
    try:
        owners.pass_on_to_heirs(database, keys.heirs)
    except UnavailableError:  # a read-only store must not stand in the way of changing a key
        if owners.count_unclaimed(database, keys.heirs):
            raise
    count = owners.count_unclaimed(database, [owners.NOBODY]) if keys.owners else 0
    if count and settings.uses_lone_key:  # earlier releases ran open with this very setting
        owners.pass_on_to_heirs(database, {owners.NOBODY: next(iter(keys.owners))})
    elif count:
        detail = "No key sees what was stored without one. Run `widecov store adopt OWNER`."
        _log.warning("jobs_without_owner", extra={"count": count, "detail": detail})


def _ensure_temporary_folder(data_dir: Path) -> None:
    """Keep temporary files in the data folder if nowhere else can be written."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        (folder := data_dir.resolve() / "scratch").mkdir(parents=True, exist_ok=True)
        os.environ["TMPDIR"] = str(folder)
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
