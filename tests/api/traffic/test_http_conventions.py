"""Behind a proxy, in a browser, and with what encoders really send."""

import http.client
import json
import socket
import time
from contextlib import closing

import httpx
import pytest

from tests.support.files import VALUES
from tests.support.proxy import nginx
from tests.support.server import Server, ok, refused

STUDY = {"p": 5, "n": 4, "population": {"kind": "ar1"}, "trials": 3}


@pytest.fixture(scope="module")
def prefixed(tmp_path_factory):
    command = ["widecov", "serve", "--root-path", "tools/cov/"]
    with Server(tmp_path_factory.mktemp("prefixed"), command=command) as server:
        yield server


@pytest.mark.parametrize("tail", ["/", ""], ids=["stripped", "kept"])
def test_under_a_prefix(prefixed, needs, browser, tmp_path, tail):
    needs("nginx")
    location = f"location /tools/cov/ {{ proxy_pass {prefixed.url}{tail}; proxy_redirect off; }}"
    with (
        nginx(tmp_path, f"server {{ LISTEN {location} }}") as url,
        httpx.Client(base_url=url, trust_env=False) as http,
    ):
        for _ in range(2):
            path = http.post("/tools/cov/v1/simulations", json=STUDY).headers["location"]
        assert ok(http.get(path))["spec"]["trials"] == 3
        moved = http.get("/tools/cov/v1/simulations/?limit=1", follow_redirects=True)
        assert moved.history[0].headers["location"] == "/tools/cov/v1/simulations?limit=1"
        assert len(ok(http.get(ok(moved)["next"]))["items"]) == 1
        assert ok(http.get("/tools/cov/openapi.json"))["servers"] == [{"url": "/tools/cov"}]

        page = browser.new_page()
        page.goto(f"{url}/tools/cov/docs")
        page.get_by_text("/v1/estimate").first.wait_for()
        page.goto(f"{url}/tools/cov/")
        page.click("#example")
        page.locator("#heat-map").wait_for()
        page.close()
    assert prefixed.http.get("/healthz").is_success  # as a container's own probe asks


def test_head_gives_the_headers_of_get(server):
    server.finished(finished := server.submit(STUDY))
    for path in ("/", "/docs", "/healthz", "/v1/methods", "/console/main.js", finished, "/no"):
        head, get = server.http.head(path), server.http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        for name in ("content-type", "content-length"):
            assert head.headers[name] == get.headers[name]
    endless = server.submit({"preset": "risk_vs_eta", "trials": 5000})
    assert "text/event-stream" in server.http.head(endless + "/events").headers["content-type"]
    assert server.http.delete(endless).is_success  # on the same connection, so that one ended
    assert 'method="HEAD",route="/v1/methods"' in server.http.get("/metrics").text


@pytest.mark.parametrize(
    ("path", "allowed"),
    [
        ("/v1/estimate", "POST"),
        ("/v1/simulations", "GET, HEAD, POST"),
        ("/v1/simulations/x", "DELETE, GET, HEAD"),
        ("/", "GET, HEAD"),
        ("/console/main.js", "GET, HEAD"),
    ],
)
def test_allow_names_every_method(server, path, allowed):
    reply = server.http.put(path)
    assert (refused(reply, 405), reply.headers["allow"]) == ("method_not_allowed", allowed)


def test_a_browsers_event_source_stops_after_done(server, browser):
    page = browser.new_page()
    page.goto(server.url + "/healthz")
    follow = """path => new Promise(resolve => {
        const source = new EventSource(path);
        let done = 0;
        source.addEventListener("done", () => ++done > 1 && resolve(done));
        source.onerror = () => source.readyState === EventSource.CLOSED && resolve(done);
    })"""
    assert page.evaluate(follow, server.submit(STUDY) + "/events") == 1
    page.close()


def test_an_offer_to_upgrade_arriving_byte_by_byte(server):
    body = json.dumps(VALUES.tolist()).encode()
    head = b"POST /v1/estimate HTTP/1.1\r\nHost: x\r\nConnection: Upgrade, close\r\n"
    request = head + b"Upgrade: h2c\r\nContent-Length: %d\r\n\r\n" % len(body) + body
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for index in range(len(request)):
            connection.sendall(request[index : index + 1])
        reply = b"".join(iter(lambda: connection.recv(4096), b""))
    assert json.loads(reply.partition(b"\r\n\r\n")[2]) == ok(server.estimate(body))


def test_null_is_absent_also_beside_a_query_option(server):
    expected = ok(server.estimate(json.dumps(VALUES.tolist()), method="oas"))
    nulls = dict.fromkeys(["method", "center", "layout", "na_values", "outputs", "truth", "rank"])
    empties = {"points": [], "shape": [], "variables": [], "exclude": {}}
    assert (
        ok(server.estimate(json.dumps({"data": VALUES.tolist()} | nulls | empties), method="oas"))
        == expected
    )
    assert "covariance" not in ok(
        server.estimate(json.dumps({"data": VALUES.tolist(), "outputs": []}))
    )
    job = server.job(server.submit(STUDY | dict.fromkeys(["preset", "methods", "seed", "center"])))
    assert job["spec"] == server.job(server.submit(STUDY))["spec"]
    two = server.estimate(json.dumps({"data": VALUES.tolist(), "method": ["oas", "qis"]}))
    assert refused(two, 422, "`method`") == "invalid_option"


@pytest.mark.parametrize(
    "omitted", [["a", "", "", ""], ["b", "c", "a", "d"], ["ab", "cd", "ad", "bd"]], ids=str
)
def test_records_that_omit_a_key_keep_the_order(server, omitted):
    records = [
        {key: value for key, value in zip("abcd", row, strict=True) if key not in absent}
        for row, absent in zip(VALUES.tolist(), omitted * 2, strict=False)
    ]
    assert ok(server.estimate(json.dumps(records), missing="mean"))["variables"] == list("abcd")


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["Application/JSON"], "application/json"),
        (["text/html", "APPLICATION/X-NPZ"], "application/x-npz"),
        (["application/json;Q=0.1", "application/x-npz"], "application/x-npz"),
    ],
)
def test_accept_has_no_case_and_may_come_in_several_lines(server, lines, expected):
    headers = [("Accept", line) for line in lines]
    reply = server.http.post("/v1/estimate", json={"data": [[1, 2], [3, 5]]}, headers=headers)
    assert (reply.status_code, reply.headers["Content-Type"]) == (200, expected)


@pytest.mark.slow
def test_an_idle_connection_outlasts_the_five_seconds_of_clients_pools(server):
    with closing(http.client.HTTPConnection("127.0.0.1", server.port)) as connection:
        for pause in (7, 0):
            connection.request("GET", "/healthz")
            assert connection.getresponse().read()
            time.sleep(pause)
