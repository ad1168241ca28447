"""Callers who give up, stall or are refused early, and those who must not suffer for it."""

import http.client
import json
import signal
import socket
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from tests.support.data import gaussian, npy
from tests.support.server import Server, eventually, refused

MIB = 2**20
WIDE = npy(np.random.default_rng(0).standard_normal((200, 40_000)))
ENDLESS = "/v1/compare?methods=banded_covariance,auto,banded_precision"  # minutes, on WIDE
MIDDLING = npy(gaussian(250, 1000))


def send(server, path, body):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=120)
    head = f"POST {path} HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n"
    connection.sendall(head.encode() + body)
    return connection


def in_lane(server, state, lane="heavy"):
    return server.metric(f'widecov_{state}_requests{{lane="{lane}"}}')


def abandoned(server, route):
    return server.metric(f'widecov_abandoned_requests_total{{route="{route}"}}')


@pytest.mark.slow
def test_work_stops_when_its_caller_leaves_and_lighter_work_never_waits_for_it(tmp_path):
    with Server(tmp_path, memory_budget_bytes=2**36) as server:
        with ExitStack() as callers:
            while not in_lane(server, "waiting"):
                before = in_lane(server, "running")
                callers.enter_context(send(server, ENDLESS, WIDE))
                eventually(lambda: in_lane(server, "running") + in_lane(server, "waiting") > before)  # noqa: B023
            count = in_lane(server, "running") + in_lane(server, "waiting")
            assert server.estimate(MIDDLING, format="npz").is_success
            assert in_lane(server, "running") + in_lane(server, "waiting") == count
        eventually(lambda: abandoned(server, "/v1/compare") == count, seconds=15)
        assert in_lane(server, "running") == server.metric("widecov_memory_reserved_bytes") == 0
    entries = [json.loads(line) for line in server.log.read_text().splitlines()]
    assert [e["status"] for e in entries if e.get("code") == "abandoned"] == [499] * int(count)
    assert "error" not in {entry["level"] for entry in entries}


@pytest.mark.slow
def test_the_wait_for_a_slot_ends_in_503(tmp_path):
    settings = {"queue_wait_seconds": 0.3, "memory_budget_bytes": 2**36}
    with Server(tmp_path, **settings) as server, ExitStack() as callers:
        for running in range(1, server.cores + 1):
            callers.enter_context(send(server, ENDLESS, WIDE))
            eventually(lambda: in_lane(server, "running") == running)  # noqa: B023
        reply = server.http.post(ENDLESS, content=WIDE)
        assert (refused(reply, 503, "QUEUE_WAIT"), reply.headers["retry-after"]) == ("busy", "2")
        assert server.metric('widecov_queue_wait_seconds_sum{lane="heavy"}') >= 0.3


def test_leaving_during_the_upload_or_the_download_counts_too(server):
    before = abandoned(server, "/v1/estimate")
    with socket.create_connection(("127.0.0.1", server.port)) as connection:
        connection.sendall(b"POST /v1/estimate HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n1")
    with send(server, "/v1/estimate?format=npz", npy(gaussian(3, 2000))) as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
    eventually(lambda: abandoned(server, "/v1/estimate") == before + 2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts on glibc returning large arrays")
def test_stalled_downloads_give_back_their_memory_and_their_sockets(tmp_path):
    body = npy(np.random.default_rng(0).standard_normal((3, 5000)))  # 200 MB in reply
    with Server(tmp_path, stall_seconds=1) as server, ExitStack() as callers:
        idle = server.process.memory_info().rss
        stalled = [
            callers.enter_context(send(server, "/v1/estimate?format=npy", body)) for _ in range(4)
        ]
        eventually(lambda: abandoned(server, "/v1/estimate") == 4)
        assert server.process.memory_info().rss < idle + 100 * MIB
        remote_ports = {c.raddr.port for c in server.process.net_connections() if c.raddr}
        assert not remote_ports & {connection.getsockname()[1] for connection in stalled}


@pytest.mark.slow
def test_the_end_of_the_shutdown_grace_is_a_503(tmp_path):
    with Server(tmp_path, shutdown_seconds=1) as server, ThreadPoolExecutor() as pool:
        working = pool.submit(server.http.post, ENDLESS, content=WIDE)
        eventually(lambda: in_lane(server, "running"))
        uploading = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
        headers = {"Content-Length": "99", "Expect": "100-continue"}
        uploading.request("POST", "/v1/estimate", b"1", headers)
        # The server says this once it has begun to read the body.
        assert uploading.sock.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 100"
        server.popen.send_signal(signal.SIGTERM)
        assert refused(working.result(), 503) == "shutting_down"
        assert json.load(uploading.getresponse())["code"] == "shutting_down"
        uploading.close()
        server.popen.wait(20)


@pytest.mark.slow
@pytest.mark.parametrize(("key", "status"), [("wrong", 401), ("right", 413)])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_caller_who_sends_everything_before_reading_gets_the_refusal(
    tmp_path, key, status, chunked
):
    with Server(tmp_path, api_keys="right", max_body_bytes=MIB) as server:
        body = iter([bytes(MIB)] * 64) if chunked else bytes(64 * MIB)
        request = urllib.request.Request(
            server.url + "/v1/estimate", body, {"Authorization": f"Bearer {key}"}
        )
        with pytest.raises(urllib.error.HTTPError) as refusal:
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        with refusal.value as reply:
            assert json.load(reply)["status"] == status


@pytest.mark.slow
def test_a_refused_caller_who_awaits_100_continue_is_not_asked_for_the_body(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        head = b"POST /v1/estimate HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\n"
        connection.sendall(head + b"Content-Length: 999999999999\r\n\r\n")
        reply = b"".join(iter(lambda: connection.recv(4096), b""))
    assert reply.startswith(b"HTTP/1.1 413")
    assert b"100 Continue" not in reply
