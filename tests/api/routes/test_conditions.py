"""ETags, `If-Match` and `If-None-Match` on models; replays; and deletions during a fit."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

import widecov
from tests.support.data import assert_close, gaussian, npy
from tests.support.server import Server, eventually, ok, refused
from widecov.client import Client, InputError, NotFittedError, PreconditionError
from widecov.store import schema
from widecov.store.database import Database

DATA = gaussian(12, 6)
ABSENT = {"If-None-Match": "*"}


def put(server, name, headers=(), data=DATA, wait=120, **options):
    headers = {"Prefer": f"wait={wait}", **dict(headers)}
    return server.http.put(f"/v1/models/{name}", content=npy(data), params=options, headers=headers)


def matching(reply):
    return {"If-Match": reply.headers["ETag"]}


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """A server on which no fit ever starts."""
    with Server(tmp_path_factory.mktemp("idle"), simulation_workers=0) as server:
        yield server


def test_a_false_condition_changes_nothing(server):
    path = "/v1/models/guarded"
    assert refused(put(server, "guarded", {"If-Match": "*"}), 412, "does not exist")
    first = put(server, "guarded", ABSENT)
    second = put(server, "guarded", matching(first), 2 * DATA)
    tag = second.headers["ETag"]
    assert (first.status_code, second.status_code, second.json()["etag"]) == (201, 201, tag)
    false = [ABSENT, matching(first), {"If-Match": f"W/{tag}"}, {"If-Match": ""}]
    false += [{"If-None-Match": f'"a", W/{tag}'}, {"If-Match": tag, **ABSENT}]
    for headers in false:
        for reply in (put(server, "guarded", headers), server.http.delete(path, headers=headers)):
            assert refused(reply, 412, "guarded", "Nothing was changed") == "precondition_failed"
    for tail in ("", "/outputs", "/overview", "/archive"):
        assert refused(server.http.get(path + tail, headers=matching(first)), 412)
        assert server.http.get(path + tail, headers=matching(second)).is_success
    assert refused(server.http.post(path + "/outputs", content=npy(DATA), headers=false[1]), 412)
    now = server.http.get(path)
    assert (now.headers["ETag"], now.json()["version"], "refit" in now.json()) == (tag, 2, False)

    lines = [("If-Match", '"other"'), ("If-Match", tag)]
    assert server.http.delete(path, headers=lines).status_code == 204
    assert refused(server.http.delete(path, headers=matching(second)), 404)
    assert put(server, "guarded", ABSENT).json()["version"] == 1
    assert refused(put(server, "guarded", matching(first)), 412)  # though both are version 1


def test_a_get_is_answered_304_only_while_nothing_has_changed(server):
    path, known = "/v1/models/polled", {"If-None-Match": put(server, "polled").headers["ETag"]}
    for reply in (server.http.get(path + tail, headers=known) for tail in ("", "/archive")):
        assert (reply.status_code, reply.content, reply.headers["ETag"]) == (
            304,
            b"",
            *known.values(),
        )
    put(server, "polled", data=DATA[:5], method="nonlinear_shrinkage")
    assert ok(server.http.get(path, headers=known))["refit"]["status"] == "failed"
    assert server.http.get(path + "/archive", headers=known).status_code == 304
    assert put(server, "polled", {"If-Match": known["If-None-Match"]}).status_code == 201
    assert server.http.get(path + "/archive", headers=known).status_code == 200


def test_a_queued_refit_already_counts_and_its_tag_outlasts_it(idle, server):
    first = put(idle, "queued", ABSENT, wait=0)
    assert refused(put(idle, "queued", ABSENT, wait=0), 412)
    assert put(idle, "queued", matching(first), wait=0).status_code == 202
    assert refused(put(idle, "queued", matching(first), wait=0), 412)
    accepted = put(server, "queued", wait=0)
    server.finished(accepted.headers["Location"])
    assert put(server, "queued", matching(accepted)).json()["version"] == 2


@pytest.mark.slow
def test_a_tag_that_was_read_during_a_refit_stands_for_the_old_fit_alone(tmp_path):
    with Server(tmp_path) as server:
        put(server, "desk")
    with Server(tmp_path, simulation_workers=0) as idle:
        refit = put(idle, "desk", wait=0).headers["Location"]
        during = matching(idle.http.get("/v1/models/desk"))
        assert refused(put(idle, "desk", during, wait=0), 412, "`refit`")
        assert idle.http.get("/v1/models/desk/outputs", headers=during).is_success
        with Server(tmp_path) as server:
            server.finished(refit)
        assert refused(idle.http.get("/v1/models/desk/outputs", headers=during), 412)


@pytest.mark.slow
def test_of_many_writers_on_two_replicas_exactly_one_wins(tmp_path, database_url):
    with (
        Server(tmp_path, database_url=database_url) as a,
        Server(tmp_path, database_url=database_url) as b,
        ThreadPoolExecutor(8) as pool,
    ):

        def race(headers):
            def write(k):
                return put((a, b)[k % 2], "desk", headers, (k + 1) * DATA)

            replies = list(pool.map(write, range(8)))
            assert sorted(reply.status_code for reply in replies) == [201] + [412] * 7
            return next(reply for reply in replies if reply.is_success)

        headers = ABSENT
        for version in range(1, 6):
            winner = race(headers)
            assert (b.job("/v1/models/desk"), winner.json()["version"]) == (winner.json(), version)
            headers = matching(winner)


def test_a_replay_gets_its_own_fit_whole_whatever_came_since(server):
    headers = {"Idempotency-Key": "replayed", **ABSENT}
    first = put(server, "replayed", headers).json()
    put(server, "replayed", data=2 * DATA)
    again = put(server, "replayed", headers)
    assert (again.status_code, again.json()["replaced"]) == (201, True)
    for field in ("mean", "diagnostics", "warnings", "version", "fit_id"):
        assert again.json()[field] == first[field]
    with Client(server.url) as client:
        client.fit(DATA, name="replayed", idempotency_key="client's")
        client.fit(3 * DATA, name="replayed")
        model = client.fit(DATA, name="replayed", idempotency_key="client's")
        assert_close(model.mean, DATA.mean(axis=0))
        assert model.outputs().version == 4


def test_a_replay_of_a_fit_that_an_earlier_release_wiped_says_so(tmp_path):
    with Server(tmp_path) as server, closing(Database(tmp_path / "data")) as database:
        for key in "ab":
            put(server, "desk", {"Idempotency-Key": key})
        with database.transaction(write=True) as db:
            db.execute(schema.models.update().filter_by(job=1).values(summary=None))
        again = put(server, "desk", {"Idempotency-Key": "a"})
        assert refused(again, 409, "version 1 of desk") == "model_replaced"


def test_a_waiting_caller_is_told_that_its_name_was_deleted(idle):
    def fit_by_client():
        with (
            Client(idle.url, timeout=0.9) as client,  # so that it polls, and does not wait
            pytest.raises(NotFittedError, match="doomed was deleted") as caught,
        ):
            client.fit(DATA, name="doomed")
        return caught.value.code

    for fit in (lambda: refused(put(idle, "doomed"), 409, "doomed was deleted"), fit_by_client):
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(fit)
            eventually(lambda: idle.http.delete("/v1/models/doomed").is_success)
            assert waiting.result() == "model_deleted"


def test_conditions_in_python_and_on_the_command_line(server, command_line, tmp_path):
    def models(*words):
        return command_line("models", *words, "--url", server.url, cwd=tmp_path)

    np.save(tmp_path / "data.npy", DATA)
    with Client(server.url) as client:
        first = client.fit(DATA, name="careful", if_none_match="*")
        second = client.fit(DATA, name="careful", if_match=first.etag)
        for stale in (
            lambda: client.fit(DATA, name="careful", if_none_match="*"),
            lambda: client.fit(DATA, name="careful", if_match=first.etag),
            lambda: first.delete(if_match=first.etag),
        ):
            with pytest.raises(PreconditionError):
                stale()
        with pytest.raises(InputError, match="`name`"):
            client.fit(DATA, if_match="*")
    with pytest.raises(widecov.WidecovError, match="If-Match"):
        widecov.fit(DATA, if_match="*")
    assert f"ETag: {second.etag}" in models("show", "careful").stdout
    for flags in (("--if-none-match", "*"), ("--if-match", first.etag)):
        assert "Nothing was" in models("fit", "data.npy", "--name", "careful", *flags).stderr
    assert models("delete", "careful", "--if-match", first.etag).returncode
    assert not models("delete", "careful", "--if-match", second.etag.strip('"')).returncode
