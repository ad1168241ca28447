"""What is done and said once, before any server process starts."""

import ipaddress
import logging
import os
import tempfile
from contextlib import closing
from pathlib import Path

from widecov.api.state import make_executor
from widecov.errors import UnavailableError
from widecov.runtime.settings import Settings, unknown_variables
from widecov.store import owners
from widecov.store.database import Database

_log = logging.getLogger(__name__)


def prepare(settings: Settings, host: str, *, has_callers: bool) -> None:
    """Raises, in plain words, whatever would stop every process. A worker has no callers."""
    for name, nearest in unknown_variables().items():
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
            _settle_owners(settings, database)
    make_executor(settings).close()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _settle_owners(settings: Settings, database: Database) -> None:
    keys = settings.keys
    owners.set_apart(database, keys.owners.keys() - keys.heirs if keys.owners else [owners.NOBODY])
    try:
        owners.adopt(database, keys.heirs)
    except UnavailableError:  # a read-only store must not stand in the way of changing a key
        if owners.unclaimed(database, keys.heirs):
            raise
    count = owners.unclaimed(database, [owners.NOBODY]) if keys.owners else 0
    if count and settings.uses_lone_key:  # earlier releases ran open with this very setting
        owners.adopt(database, {owners.NOBODY: next(iter(keys.owners))})
    elif count:
        detail = "No key sees what was stored without one. Run `widecov store adopt OWNER`."
        _log.warning("jobs_without_owner", extra={"count": count, "detail": detail})


def _ensure_temporary_folder(data_dir: Path) -> None:
    """Under a read-only root, the data folder is the one place that can be written."""
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        (folder := data_dir.resolve() / "scratch").mkdir(parents=True, exist_ok=True)
        os.environ["TMPDIR"] = str(folder)
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
