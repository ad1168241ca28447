import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.server import Server
from widecov.threads import blas_threads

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
