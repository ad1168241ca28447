import pytest

from tests.support.server import Server
from tests.support.studies import STUDY


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("one"), simulation_workers=1) as server:
        return server.finished(server.submit(STUDY))["results"]
