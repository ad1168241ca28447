import gc
import os
import shutil
import subprocess
import sys
from tempfile import TemporaryFile

import pytest
from hypothesis import HealthCheck, settings

from tests.support import chromium, sweep
from tests.support import postgres as postgresql
from tests.support.forking import Forker
from tests.support.server import Server
from widecov.runtime.machine import available_cores
from widecov.runtime.threads import blas_threads

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SLOW_FIXTURES = {
    "missing_tool",  # which every fixture uses that needs a tool beyond Python
    "undisturbed",  # runs a long study
    "answered",  # sends every request that a release has recorded
}
# These take longest, or wait on other processes, so they must not be left to run alone at the end.
FIRST_FOLDERS = ("tests/api/contract", "tests/workers", "tests/api", "tests/store", "tests/sweep")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """One for each core, and one more if the slow tests run, since many of those only wait."""
    return available_cores() + (config.option.markexpr != "not slow")


def _place_in_queue(item):
    places = (n for n, folder in enumerate(FIRST_FOLDERS) if item.nodeid.startswith(folder))
    return next(places, len(FIRST_FOLDERS))


@pytest.hookimpl(tryfirst=True)  # before `-m` selects by the marks
def pytest_collection_modifyitems(items):
    """Mark the tests that use a slow fixture as slow, and start with the longest files."""
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    items.sort(key=_place_in_queue)
    gc.freeze()  # or every collection would walk all that has been imported


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with blas_threads():
        yield


@pytest.fixture(scope="session", autouse=True)
def _quick_processes():
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "4"  # else each one's idle threads spin for a while
    # Dask's processes would sample their own stacks and clocks fifty times a second.
    os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
    os.environ["DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL"] = "1s"
    Server.forker = Forker() if sys.platform == "linux" else None
    yield
    if Server.forker:
        Server.forker.close()


@pytest.fixture(scope="session")
def command_line():
    """Runs `widecov` to its end, as subprocess.run would."""

    def run(*arguments, cwd, env=os.environ):
        if not Server.forker:
            command = [sys.executable, "-m", "widecov", *map(str, arguments)]
            return subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
        with TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
            status = Server.forker.start(arguments, env, stdout, stderr, cwd).wait(300)
            stdout.seek(0)
            stderr.seek(0)
            return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())

    return run


@pytest.fixture(scope="session")
def server(tmp_path_factory, _shared_servers):
    with Server(tmp_path_factory.mktemp("server"), simulation_workers=2) as running:
        _shared_servers.append(running)
        yield running
    assert '"level":"error"' not in running.log.read_text()


@pytest.fixture(scope="session")
def _shared_servers():
    return []


@pytest.fixture(scope="module", autouse=True)
def _no_study_left_running(_shared_servers):
    """On the shared server, where it would take a core from the tests that follow."""
    yield
    for shared in _shared_servers:
        for status in ("queued", "running"):
            for job in shared.http.get("/v1/simulations", params={"status": status}).json()[
                "items"
            ]:
                shared.http.post(f"/v1/simulations/{job['id']}/cancel")


@pytest.fixture(scope="module")
def imputing_once():
    with sweep.imputing_once():
        yield


@pytest.fixture(scope="session")
def missing_tool():
    """Skips a test whose tool is absent, except in CI, which installs them all."""
    return pytest.fail if os.environ.get("REQUIRE_ALL_TOOLS") else pytest.skip


@pytest.fixture(scope="session")
def needs(missing_tool):
    def check(program=None, path=None):
        if not (shutil.which(program) if program else os.path.exists(path)):
            missing_tool(f"{program or path} is not installed; .ci/run names its Debian package")

    return check


@pytest.fixture(scope="module")
def browser(missing_tool):
    if not chromium.program():
        missing_tool(chromium.ABSENT)
    with chromium.launched() as instance:
        yield instance


@pytest.fixture(scope="session")
def postgres(missing_tool):
    if not postgresql.programs():
        missing_tool(postgresql.ABSENT)
    with postgresql.Postgres() as instance:
        yield instance


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.slow)])
def database_url(request):
    """None for SQLite."""
    return None if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
