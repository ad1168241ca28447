"""What load balancers, orchestrators, proxies and other sites' pages see of a server."""

import functools
import http.server
import os
import socket
import threading
import time

import httpx
import pytest

from tests.support.data import gaussian, noise, npy
from tests.support.proxy import round_robin
from tests.support.server import Server, bearer, eventually, free_port, ok, refused

BODY = npy(gaussian(5, 8))
STUDY = {"p": 5, "n": 4, "population": {"kind": "ar1"}, "trials": 3}


@pytest.mark.slow
def test_a_load_balancer_keeps_a_replica_whose_jobs_cannot_run(tmp_path):
    with Server(tmp_path, dask_scheduler=f"tcp://127.0.0.1:{free_port()}") as server:
        assert refused(server.http.get("/readyz"), 503, "Dask") == "not_ready"
        assert ok(server.http.get("/readyz?exclude=jobs"))["status"] == "ok"
        assert refused(server.http.get("/readyz?exclude=job"), 422, "jobs") == "invalid_option"
        assert "widecov_runner_up 0.0" in server.http.get("/metrics").text


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_draining_server_serves_on_but_is_not_ready(tmp_path, workers):
    with Server(tmp_path, workers, drain_seconds=4) as server:
        eventually(lambda: server.metric("widecov_server_processes") == workers)
        server.popen.terminate()
        asked = time.monotonic()
        eventually(lambda: len(server.events("draining")) == workers)
        for path in ("/readyz", "/readyz?exclude=jobs"):
            assert refused(server.http.get(path), 503) == "shutting_down"
        reply = server.estimate(BODY)
        assert (reply.status_code, reply.headers["connection"]) == (200, "close")
        ok(server.http.get("/healthz"))
        server.popen.wait(60)
        assert time.monotonic() - asked >= 4


@pytest.mark.slow
def test_a_worker_runs_a_servers_jobs_and_serves_only_probes(tmp_path, command_line):
    with (
        Server(tmp_path, simulation_workers=0) as server,
        Server(tmp_path, command=["widecov", "worker"], api_keys="key") as worker,
    ):
        assert server.finished(server.submit(STUDY))["status"] == "succeeded"
        assert (
            server.http.get(server.fit(BODY) + "/outputs").content == server.estimate(BODY).content
        )
        assert (server.pool_workers(), bool(worker.pool_workers())) == ([], True)
        ok(worker.http.get("/readyz"))
        refused(worker.http.get("/metrics"), 401)
        worker.http.headers.update(bearer("key"))
        assert worker.metric('widecov_models{status="succeeded"}') == 1
        for path in ("/", "/docs", "/openapi.json", "/v1/models", "/v1/methods"):
            refused(worker.http.get(path), 404)
        refused(worker.http.post("/healthz"), 405)
    idle = command_line(
        "worker", cwd=tmp_path, env=os.environ | {"WIDECOV_SIMULATION_WORKERS": "0"}
    )
    assert (idle.returncode, "would run no job" in idle.stderr) == (1, True)


@pytest.mark.slow
def test_gauges_describe_every_process_of_a_server(tmp_path):
    def everywhere(name):
        headers = {"Connection": "close"}
        pages = [server.http.get("/metrics", headers=headers).text for _ in range(8)]
        return {float(page.partition(f"\n{name} ")[2].split()[0]) for page in pages}

    with Server(tmp_path, 2, memory_budget_bytes=2**30) as server:
        eventually(lambda: everywhere("widecov_server_processes") == {2})
        assert everywhere("widecov_memory_budget_bytes") == {2**30}
        uploads = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(8)]
        for upload in uploads:
            upload.sendall(b"POST /v1/estimate HTTP/1.1\r\nHost: x\r\nContent-Length: 100\r\n\r\n")
        eventually(lambda: everywhere("widecov_memory_reserved_bytes") == {8 * (2**20 + 100)}, 20)
        for upload in uploads:
            upload.close()
        eventually(lambda: everywhere("widecov_memory_reserved_bytes") == {0})


@pytest.mark.parametrize(
    ("header", "logged"),
    [
        (f"00-{'4b' * 16}-{'f0' * 8}-01", True),
        (f"01-{'4b' * 16}-{'f0' * 8}-00-later", True),
        (f"00-{'00' * 16}-{'f0' * 8}-01", False),
        (f"ff-{'4b' * 16}-{'f0' * 8}-01", False),
        ("a-secret", False),
    ],
)
def test_the_trace_id_is_logged(server, header, logged):
    reply = server.http.get("/v1/methods", headers={"traceparent": header})
    own = reply.headers["x-request-id"]
    (entry,) = eventually(lambda: [e for e in server.events("request") if e["request_id"] == own])
    assert entry.get("trace_id") == ("4b" * 16 if logged else None)


FETCH = """async ([url, key]) => {
    const headers = {"Content-Type": "application/json", Authorization: "Bearer " + key};
    const body = JSON.stringify({data: [[1, 2], [3, 5], [4, 4]]});
    const reply = await fetch(url, {method: "POST", headers, body}).catch(() => null);
    return reply && [reply.status, reply.headers.get("X-Request-ID") !== null];
}"""


def test_only_the_named_origins_may_call_from_a_browser(tmp_path, browser):
    pages = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", free_port()), pages) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        named, other = (f"http://{host}:{site.server_port}/" for host in ("127.0.0.1", "localhost"))
        with Server(tmp_path, api_keys="key", cors_origins=named) as server:
            page, url = browser.new_page(), server.url + "/v1/estimate"
            page.goto(named)
            assert page.evaluate(FETCH, [url, "key"]) == [200, True]
            assert page.evaluate(FETCH, [url, "wrong"]) == [401, True]
            page.goto(other)
            assert page.evaluate(FETCH, [url, "key"]) is None
        site.shutdown()


def test_no_origin_is_allowed_unless_named(server):
    reply = server.http.get("/v1/methods", headers={"Origin": "http://localhost"})
    assert "access-control-allow-origin" not in reply.headers


def test_the_proxy_refuses_a_caller_with_no_key_before_it_has_the_body(tmp_path, needs):
    needs("nginx")
    head = b"POST /v1/estimate HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % 2**28
    with (
        Server(tmp_path / "a", api_keys="key") as server,
        round_robin(tmp_path, server.port, free_port()) as url,  # and the other one is down
        httpx.Client(base_url=url, trust_env=False, headers=bearer("key"), timeout=60) as client,
    ):
        with socket.create_connection(("127.0.0.1", httpx.URL(url).port), timeout=20) as upload:
            upload.sendall(head + bytes(2**16))
            assert upload.recv(12) == b"HTTP/1.1 401"
        large = npy(noise(200, 5000))
        # nginx closes a connection whose body it left unread, so that one must not be used again.
        wrong_key = bearer("wrong") | {"Connection": "close"}
        for _ in range(2):
            ok(client.post("/v1/estimate?outputs=variances", content=large))
            refused(client.post("/v1/estimate", content=large, headers=wrong_key), 401)
    assert "temporary file" not in (tmp_path / "nginx.log").read_text()
