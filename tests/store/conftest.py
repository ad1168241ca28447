from contextlib import closing

import pytest

from widecov.store.database import Database


@pytest.fixture
def database(tmp_path, database_url):
    with closing(Database(tmp_path, database_url)) as database:
        yield database


@pytest.fixture(params=["direct", "pooled"])
def url(request, postgres, needs):
    if request.param == "direct":
        yield postgres.new_database()
    else:
        needs("pgbouncer")
        with postgres.pooled(postgres.new_database()) as pooled:
            yield pooled
