"""Scoring against a stored model: minimal replies, the cache, and never a replaced fit."""

import bz2
import io
import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import psycopg
import pytest

import widecov
from tests.support.data import assert_close, gaussian, noise, npy
from tests.support.files import BODIES
from tests.support.server import Server, bearer, eventually, ok, refused, stopped
from widecov.api.traffic import request_guard
from widecov.api.traffic.request_guard import RequestGuard
from widecov.client import Client
from widecov.formats.decoding import decode
from widecov.runtime.budget import MemoryBudget
from widecov.runtime.settings import Settings
from widecov.tables.reader_settings import guarded_reading

DATA, POINT = gaussian(12, 6), gaussian(13, 6)[12:]
MINIMAL = {"Prefer": "return=minimal"}
LEFT_OUT = {"mean", "variables", "parameters", "diagnostics"}
CACHED = "widecov_memory_cached_bytes"


def put(server, data=DATA, name="desk", headers=(), **options):
    headers = {"Prefer": "wait=120", **dict(headers)}
    reply = server.http.put(
        f"/v1/models/{name}", content=npy(data), params=options, headers=headers
    )
    return reply.raise_for_status().json()


def score(server, name="desk", headers=MINIMAL):
    return server.http.post(f"/v1/models/{name}/outputs", content=npy(POINT), headers=headers)


def test_a_minimal_reply_lacks_four_fields_and_no_others(server):
    put(server, name="minimal")
    gappy = {"points": [[None, 1, 2, 3, 4, 5]], "outputs": "mahalanobis,filled", "subset": [2, 1]}
    for path, body in (
        ("/v1/models/minimal/outputs", gappy),
        ("/v1/estimate", gappy | {"data": DATA.tolist()}),
        ("/v1/batch", gappy | {"data": DATA.tolist(), "window": 10}),
    ):
        whole, short = (server.http.post(path, json=body, headers=h) for h in ({}, MINIMAL))
        expected = {key: value for key, value in ok(whole).items() if key not in LEFT_OUT}
        for item in expected.get("items", ()):
            del item["parameters"]
        assert ok(short) == expected
        assert short.json()["warnings"]
        assert short.headers["Preference-Applied"] == "return=minimal"
        assert "Prefer" in short.headers["Vary"]
        assert "Preference-Applied" not in whole.headers
        packed = server.http.post(path, json=body | {"format": "npz"}, headers=MINIMAL).content
        assert (
            json.loads(np.load(io.BytesIO(packed))["summary"].tobytes()).keys() <= expected.keys()
        )
    fitted = put(server, name="minimal", headers={"Prefer": "wait=60, return=minimal"})
    assert (fitted["version"], LEFT_OUT & fitted.keys()) == (2, set())


def test_a_minimal_table_keeps_its_names_and_the_client_its_outputs(server):
    put(server, name="named", variables="a,b,c,d,e,f")
    path = "/v1/models/named/outputs?outputs=covariance&format=csv"
    assert server.http.get(path, headers=MINIMAL).text == server.http.get(path).text
    with Client(server.url) as client:
        whole, short = (client.model("named").outputs(points=POINT, minimal=m) for m in (0, 1))
    assert (short.mahalanobis, short.version, short.mean) == (whole.mahalanobis, 1, None)
    assert short.frame("mahalanobis").shape == (1, 1)
    assert "mahalanobis" in short._repr_html_()
    with pytest.raises(widecov.WidecovError, match="Prefer: return=minimal"):
        widecov.estimate(DATA, minimal=True)


@pytest.mark.parametrize(
    ("lines", "is_minimal"),
    [
        (["wait=5", 'Return = "Minimal"'], True),
        (["return=representation", "return=minimal"], False),
        (["no-return=minimal"], False),
    ],
)
def test_every_line_of_prefer_is_read(server, lines, is_minimal):
    reply = server.http.post(
        "/v1/estimate", content=npy(DATA), headers=[("Prefer", x) for x in lines]
    )
    assert ("mean" not in ok(reply)) == is_minimal


def test_a_small_request_is_answered_as_a_large_one_is(server):
    """A chunked body is never tried on the event loop, and so is the control."""
    put(server, name="both", covariates="1")
    asked = [{"outputs": name} for name in ("p_value", "filled_sd", "draws", "links", "nothing")]
    asked += [{"na_values": "1"}, {"points": [[1, 2]]}, {"outputs": "draws", "count": 50_000}]
    for fields in asked * 2:
        body = json.dumps({"points": [[0, None, 1, 3, 4, 5]], **fields}).encode()
        small, large = (
            server.http.post("/v1/models/both/outputs", content=x) for x in (body, iter([body]))
        )
        assert (small.status_code, small.content) == (large.status_code, large.content)


@pytest.mark.slow
def test_no_replica_answers_from_a_replaced_fit_or_keeps_it(tmp_path, database_url):
    distance = widecov.estimate(DATA, center=False, points=POINT, outputs="mahalanobis").mahalanobis
    with (
        Server(tmp_path, database_url=database_url) as writer,
        Server(tmp_path, database_url=database_url, simulation_workers=0) as reader,
        ThreadPoolExecutor(4) as pool,
    ):
        held = []
        for version in range(1, 16):
            put(writer, version * DATA, center=False)
            for reply in map(ok, pool.map(score, [reader] * 8)):
                assert reply["version"] == version
                assert_close(reply["mahalanobis"], distance / version**2)
            held.append(reader.metric(CACHED))
        assert 0 < min(held) == max(held)
        put(writer)
        eventually(lambda: reader.metric(CACHED) == 0, 20)  # though nobody has asked it again
        ok(score(reader))
        writer.http.delete("/v1/models/desk")
        assert refused(score(reader), 404)
        eventually(lambda: reader.metric(CACHED) == 0, 20)


@pytest.mark.slow
def test_refits_leave_the_servers_memory_as_it_was(tmp_path):
    data, sizes = noise(60, 5000), []
    with Server(tmp_path, fresh=True) as server:
        for number in range(25):
            put(server, data + number, method="oas")
            ok(server.http.post("/v1/models/desk/outputs", content=npy(data[:1])))
            sizes.append(server.process.memory_info().rss)
        assert sizes[-1] - sizes[4] < 6 * server.metric(CACHED)
        server.http.delete("/v1/models/desk")
        assert server.metric(CACHED) == 0


def test_a_cached_fit_is_its_owners_alone(tmp_path):
    mine, yours = bearer("a" * 24), bearer("b" * 24)
    with Server(tmp_path, api_keys=f"{'a' * 24},{'b' * 24}") as server:
        for address in ("desk", put(server, headers=mine)["fit_id"]):
            assert ok(score(server, address, mine)) == ok(score(server, address, mine))
            assert refused(score(server, address, yours), 404)
            assert refused(score(server, address, {}), 401)
        assert server.events("request")[-1]["route"] == "/v1/models/{id}/outputs"


def test_scores_outlast_a_lost_or_frozen_connection(tmp_path, postgres):
    url, own = postgres.new_database(), "FROM pg_stat_activity WHERE query ~ 'listed [=] 1 AND'"
    with Server(tmp_path, database_url=url) as server, psycopg.connect(url, autocommit=True) as db:
        put(server)
        expected = ok(score(server))

        def quick_backend():
            assert ok(score(server)) == expected
            return db.execute(f"SELECT pid {own} AND datname = current_database()").fetchone()

        db.execute("SELECT pg_terminate_backend(%s, 5000)", eventually(quick_backend))
        with stopped(psutil.Process(*eventually(quick_backend))):
            assert ok(score(server)) == expected
        put(server, 2 * DATA)
        assert ok(score(server))["version"] == 2


@pytest.mark.parametrize("name", ["xlsx", "bzip2"])
def test_a_body_that_is_slow_to_read_ends_the_try_on_the_event_loop(name, monkeypatch):
    def read():
        return decode(body, "", lambda fields, name: guarded_reading(guard, name=name))

    body = BODIES["xlsx"][0] if name == "xlsx" else bz2.compress(npy(POINT))
    service = SimpleNamespace(settings=Settings(), budget=MemoryBudget(2**30), lanes=())
    guard = RequestGuard(service, 2**20, {})
    assert read().tables
    monkeypatch.setattr(request_guard, "_INSTANT_SECONDS", 60)
    assert guard.try_instantly(read) is None
    body = npy(POINT)
    assert guard.try_instantly(read).tables


@pytest.mark.parametrize("corner", ["", "date", "id"])
def test_points_keep_row_labels_that_are_numbers(server, corner):
    def table(rows, first):
        lines = (f"{first + i},{a},{b},{c}\n" for i, (a, b, c) in enumerate(rows))
        return f"{corner},a,b,c\n" + "".join(lines)

    data, points = table(gaussian(9, 3), 202001), table(gaussian(3, 3, seed=1), 202101)
    files = {"data": data, "points": points}
    for reply in (
        server.http.post(f"{server.fit(data)}/outputs", content=points),
        server.http.post("/v1/estimate?outputs=mahalanobis", files=files),
    ):
        assert ok(reply)["row_labels"] == {"points": ["202101", "202102", "202103"]}
