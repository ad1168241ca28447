"""Keys and their owners. A server that is told of a key never runs open."""

import os

import pytest

from tests.support.data import gaussian, npy
from tests.support.server import Server, bearer, eventually, ok, refused
from widecov.errors import UnusableError
from widecov.runtime.keys import key_digest
from widecov.runtime.settings import Settings, unknown_settings

STUDY = {"p": 5, "n": 4, "population": {"kind": "ar1"}, "trials": 3}
ENDLESS = {"preset": "risk_vs_eta", "trials": 5000}
BODY = npy(gaussian(5, 8))


def test_keys(tmp_path):
    with Server(tmp_path, api_keys="first-secret, second-secret") as server:
        for headers in ({}, bearer("first"), bearer("é".encode().hex()), {"Authorization": "x"}):
            reply = server.http.post("/v1/estimate", content=BODY, headers=headers)
            assert (refused(reply, 401), reply.headers["www-authenticate"]) == (
                "unauthorized",
                "Bearer",
            )
        paths = server.http.get("/openapi.json").json()["paths"]
        for path, operations in paths.items():
            for method in operations:
                status = server.http.request(method, path).status_code
                assert status == (200 if path in ("/healthz", "/readyz") else 401), path

        mine, theirs = bearer("first-secret"), bearer("second-secret")
        path = server.submit(STUDY, headers=mine | {"Idempotency-Key": "k"})
        assert ok(server.http.get("/v1/simulations", headers=theirs))["items"] == []
        for method, tail in [
            ("GET", ""),
            ("GET", "/plot"),
            ("GET", "/events"),
            ("POST", "/cancel"),
        ]:
            refused(server.http.request(method, path + tail, headers=theirs), 404)
        refused(server.http.delete(path, headers=theirs), 404)
        assert server.submit(STUDY, headers=theirs | {"Idempotency-Key": "k"}) != path
        assert server.http.get(path, headers=mine).is_success

        request = {"data": [[0.314159, "private"], [1, 2]]}
        server.http.post(
            "/v1/estimate?exclude=private&key=first-secret", json=request, headers=mine
        )
    for file in (server.log, *(tmp_path / "data").iterdir()):
        assert not any(word in file.read_bytes() for word in (b"-secret", b"private", b"314159"))


@pytest.mark.slow
def test_one_keys_jobs_leave_room_and_an_equal_share_for_another(tmp_path):
    with Server(tmp_path, api_keys="a,b", max_queued_jobs=4, simulation_workers=1) as server:
        for _ in range(4):
            server.submit(ENDLESS, headers=bearer("a"))
        full = server.http.post("/v1/simulations", json=STUDY, headers=bearer("a"))
        assert refused(full, 503) == "queue_full"
        server.submit(ENDLESS, headers=bearer("b"))

        def done(key):
            jobs = ok(server.http.get("/v1/simulations", headers=bearer(key)))["items"]
            return sum(job["progress"]["done"] for job in jobs)

        eventually(lambda: done("a") + done("b") > 200)
        assert done("b") > done("a") / 2  # a share for each job would give it a quarter


def with_file(folder, text, **settings):
    (folder / "keys").write_text(text)
    return Server(folder, api_keys_file=folder / "keys", simulation_workers=0, **settings)


def seen_by(server, key):
    reply = server.http.get("/v1/models", headers=bearer(key))
    return {f"/v1/models/{item['id']}" for item in ok(reply)["items"]}


@pytest.mark.slow
def test_an_owner_keeps_its_models_from_a_bare_key_to_its_successor(tmp_path, database_url):
    same, store = {"Idempotency-Key": "same"}, {"database_url": database_url}
    with Server(tmp_path, api_keys="old:1,second,other", simulation_workers=0, **store) as before:
        first, second, theirs = (
            before.fit(BODY, bearer(key) | same, wait=0) for key in ("old:1", "second", "other")
        )
        with with_file(tmp_path, "desk old:1\ndesk second\ndesk new:2\nother\n", **store) as server:
            meanwhile = before.fit(BODY, bearer("old:1"), wait=0)  # on a replica yet to restart
            assert seen_by(before, "old:1") == {first, meanwhile}
            mine = {first, second, meanwhile, server.fit(BODY, bearer("old:1"), wait=0)}
            assert seen_by(server, "new:2") == seen_by(server, "old:1") == mine
    with with_file(tmp_path, "desk new:2\nrival other", max_queued_jobs=4, **store) as server:
        assert (seen_by(server, "new:2"), seen_by(server, "other")) == (mine, {theirs})
        for key in ("old:1", "desk", "desk new:2", "owner:desk", "2"):
            refused(server.http.get(first, headers=bearer(key)), 401)
        refused(server.http.delete(first, headers=bearer("other")), 404)
        assert server.fit(BODY, bearer("new:2") | same, wait=0) == first
        full = server.http.post("/v1/models", content=BODY, headers=bearer("new:2"))
        assert refused(full, 503) == "queue_full"
        assert server.http.delete(first, headers=bearer("new:2")).status_code == 204


@pytest.mark.slow
def test_a_key_that_leaves_its_owner_shares_nothing_new_with_it(tmp_path, database_url):
    with with_file(tmp_path, "leaver\ndesk stays", database_url=database_url) as server:
        early = server.fit(BODY, bearer("leaver"), wait=0)
        assert server.events("short_api_keys")[0]["count"] == 2
    with with_file(tmp_path, "desk leaver\ndesk stays", database_url=database_url) as server:
        shared = server.fit(BODY, bearer("leaver"), wait=0)
    with with_file(tmp_path, "leaver\ndesk stays", database_url=database_url) as server:
        late = server.fit(BODY, bearer("leaver"), wait=0)
        assert seen_by(server, "stays") == {early, shared}
        assert seen_by(server, "leaver") == {early, late}


@pytest.mark.slow
def test_a_lone_key_closes_the_server_and_keeps_what_it_stored_while_open(tmp_path):
    with Server(tmp_path, simulation_workers=0) as server:
        model = server.fit(BODY, wait=0)
    with Server(tmp_path, api_key="lone", simulation_workers=0) as server:
        refused(server.estimate(BODY), 401)
        assert seen_by(server, "lone") == {model}
    with with_file(tmp_path, "desk lone\ndesk next", api_key="a-clients") as server:
        assert seen_by(server, "next") == {model}
        refused(server.http.get(model, headers=bearer("a-clients")), 401)
        assert server.events("api_key_unused")


@pytest.mark.slow
def test_what_was_stored_without_keys_is_pointed_out_and_can_be_adopted(tmp_path, command_line):
    with Server(tmp_path, simulation_workers=0) as server:
        model = server.fit(BODY, wait=0)
    with with_file(tmp_path, "desk key") as server:
        assert (seen_by(server, "key"), server.events("jobs_without_owner")[0]["count"]) == (
            set(),
            1,
        )
        settings = os.environ | {"WIDECOV_API_KEYS_FILE": "keys", "WIDECOV_DATA_DIR": "data"}
        for name, status in (("dusk", 2), ("desk", 0)):
            ended = command_line("store", "adopt", name, cwd=tmp_path, env=settings)
            assert ended.returncode == status
        assert seen_by(server, "key") == {model}


def test_a_file_of_keys_as_an_editor_saves_it(tmp_path):
    text = "\ufeff# production keys\r\n\r\n  a:b#c  \r\ndesk\tnamed # until May\r\nnamed\r\ndesk #x"
    (tmp_path / "keys").write_bytes(text.encode())
    owners = Settings(api_keys_file=tmp_path / "keys", api_keys="named,extra").keys.owners
    bare = {key_digest(key): key_digest(key) for key in ("a:b#c", "extra")}
    assert owners == bare | dict.fromkeys(map(key_digest, ("named", "#x")), "owner:desk")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "cannot be read"),
        (b"", "holds no key"),
        (b" \n# hunter2\n", "holds no key"),
        (b"ok\nmy desk hunter2", "line 2"),
        (b"hunter1, hunter2", "no comma"),
        (b"a hunter2\nb hunter2", "second owner"),
        ("hunter2".encode("utf-16"), "not UTF-8"),
        ("hunter2".encode("utf-16-le"), "line 1"),
    ],
)
def test_an_ambiguous_file_of_keys_stops_the_start(tmp_path, command_line, content, words):
    if content is not None:
        (tmp_path / "hunter2").write_bytes(content)
    settings = os.environ | {"WIDECOV_API_KEYS_FILE": "hunter2", "WIDECOV_API_KEYS": "other"}
    for command in ("serve", "worker"):
        ended = command_line(command, "--port", "0", cwd=tmp_path, env=settings)
        assert (ended.returncode, words in ended.stderr) == (1, True), ended.stderr
        assert "hunter" not in ended.stderr


@pytest.mark.parametrize("key", [" ", "desk key"])
def test_a_lone_key_must_be_one_key(key):
    with pytest.raises(UnusableError, match="one key"):
        Settings(api_key=key).keys  # noqa: B018


def test_the_databases_url_from_a_file(tmp_path, postgres):
    (file := tmp_path / "url").write_text((url := postgres.new_database()) + "\n")
    with Server(tmp_path, database_url_file=file, simulation_workers=0) as server:
        server.submit(STUDY)
    assert not (tmp_path / "data").exists()
    with pytest.raises(UnusableError, match="unset one"):
        Settings(database_url_file=file, database_url=url).postgres_url  # noqa: B018


def test_unknown_variables_are_logged_and_stop_nothing(tmp_path):
    strays = {"apikeys": "hunter2", "service_host": "10.0.0.1", "url": "http://127.0.0.1"}
    with Server(tmp_path, **strays) as server:
        nearest = {each["variable"]: each["nearest"] for each in server.events("unknown_setting")}
        assert nearest.keys() == {"WIDECOV_APIKEYS", "WIDECOV_SERVICE_HOST"}
        assert nearest["WIDECOV_APIKEYS"] == "WIDECOV_API_KEYS"
        assert "hunter2" not in server.log.read_text()
        assert not server.events("no_api_keys")


def test_what_kubernetes_injects_is_no_setting(monkeypatch):
    monkeypatch.setenv("WIDECOV_PORT", "tcp://10.0.0.1:8000")
    monkeypatch.setenv("widecov_threads", "1")
    assert (Settings().threads, list(unknown_settings())) == (1, ["WIDECOV_PORT"])


@pytest.mark.parametrize("keys", ["", "secret"])
def test_listening_beyond_loopback_with_no_keys_is_logged(tmp_path, command_line, keys):
    # No machine has this address, so the server cannot bind to it and ends once it has spoken.
    settings = os.environ | {"WIDECOV_API_KEYS": keys}
    ended = command_line("serve", "--host", "192.0.2.1", cwd=tmp_path, env=settings)
    assert ('"no_api_keys"' in ended.stderr) == (not keys)
