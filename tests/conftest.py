import os
import shutil

import pytest
from hypothesis import HealthCheck, settings
from playwright.sync_api import sync_playwright

from tests.support import postgres as postgresql
from tests.support.server import Server
from widecov.runtime.threads import blas_threads

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with blas_threads():
        yield


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server"), simulation_workers=2) as running:
        yield running
    assert '"level":"error"' not in running.log.read_text()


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
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        missing_tool("Chromium is not on PATH; install it, or name it in CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


@pytest.fixture(scope="session")
def postgres(missing_tool):
    if not postgresql.programs():
        missing_tool(postgresql.ABSENT)
    with postgresql.Postgres() as instance:
        yield instance


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request):
    """None for SQLite."""
    return None if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
