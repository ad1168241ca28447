import asyncio
import contextlib
import http.server
import io
import multiprocessing
import pickle
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.support import literal
from tests.support.data import ar1, assert_close
from tests.support.files import DATES, FRAME, NAMES, VALUES
from tests.support.server import Server, free_port
from widecov import client as api

EXPECTED = literal.cholesky(*literal.centred(VALUES, True))


@pytest.fixture(scope="module")
def client(server):
    with api.Client(server.url) as connected:
        yield connected


@pytest.mark.parametrize(
    "data",
    [VALUES, VALUES.tolist(), list(VALUES), FRAME, FRAME.set_index(DATES), pa.table(FRAME)],
    ids=["array", "lists", "list of arrays", "frame", "dated frame", "arrow"],
)
def test_arrays_in_and_out(client, data):
    estimate = client.estimate(data, outputs=["covariance", "factors"])
    assert_close(estimate.covariance, EXPECTED)
    assert_close(literal.from_factors(estimate.factors), EXPECTED)
    assert (estimate.precision, estimate.variables) == (
        None,
        NAMES if hasattr(data, "columns") else None,
    )


def test_frames_and_series_are_matched_by_name(client):
    expected = client.estimate(VALUES, points=VALUES[0], outputs="mahalanobis").mahalanobis
    assert (
        client.estimate(FRAME, points=FRAME.iloc[0, ::-1], outputs="mahalanobis").mahalanobis
        == expected
    )


def test_looser_containers(client):
    for data in (
        FRAME.to_dict("list"),
        FRAME.astype(object),
        VALUES.astype(object),
        io.StringIO(FRAME.to_csv()),
    ):
        assert_close(client.estimate(data).covariance, EXPECTED)
    expected = np.linalg.solve(EXPECTED, VALUES[0])
    for rhs in (FRAME.iloc[0].to_dict(), pd.Series(VALUES[0])):
        assert_close(client.estimate(FRAME, rhs=rhs, outputs="solution").solution[0], expected)


def test_masked_cells_are_gaps(client):
    with pytest.raises(api.InputError, match="row 1, column 1"):
        client.estimate(np.ma.masked_equal(VALUES, VALUES[0, 0]))


def test_losses_compare_and_methods(client):
    assert client.losses(ar1(4, 0.2), ar1(4)) == pytest.approx(literal.losses(ar1(4, 0.2), ar1(4)))
    table = client.compare(FRAME, ["oas", {"method": "factor", "rank": 1}], center=False)["results"]
    assert {row["label"] for row in table} == {"oas", "factor(rank=1)"}
    assert client.methods()[0]["name"] == "cholesky"


@pytest.mark.slow
def test_waiting_for_a_job(client):
    steps = []
    job = client.submit({"preset": "risk_vs_eta", "trials": 10})
    finished = client.wait(job["id"], on_progress=lambda *step: steps.append(step))
    assert (finished["status"], steps[-1], sorted(steps)) == ("succeeded", (60, 60), steps)
    assert len(steps) > 1

    job = client.submit({"preset": "risk_vs_eta", "trials": 5000})
    with pytest.raises(api.TimedOutError):
        client.wait(job["id"], timeout=0)
    client.cancel(job["id"])
    with pytest.raises(api.JobFailedError, match="cancelled"):
        client.wait(job["id"])
    client.delete(job["id"])
    with pytest.raises(api.NotFoundError):
        client.job(job["id"])


def test_typed_errors(client, tmp_path):
    with pytest.raises(api.InputError) as refusal:
        client.estimate(VALUES[:1])
    assert (refusal.value.status, refusal.value.code) == (422, "too_few_samples")
    with pytest.raises(api.LimitError, match="factors"):
        client.estimate(np.arange(30_003).reshape(3, -1))
    with api.Client(f"http://127.0.0.1:{free_port()}") as lost, pytest.raises(api.UnreachableError):
        lost.methods()
    with Server(tmp_path, api_keys="k") as locked:
        with api.Client(locked.url) as anonymous, pytest.raises(api.AuthenticationError):
            anonymous.methods()
        with api.Client(locked.url, api_key="k") as known:
            assert known.methods()


def test_a_silent_server_times_out():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with api.Client(url, timeout=0.2) as client, pytest.raises(api.TimedOutError):
            client.methods()


def test_retry_after_is_honoured(monkeypatch):
    statuses, waits = [503, 503, 200, 503, 503, 503], []

    class Busy(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(statuses.pop(0))
            self.send_header("Retry-After", "7")
            self.end_headers()
            self.wfile.write(b'{"methods": [], "code": "busy", "detail": "Later."}')

    monkeypatch.setattr("time.sleep", waits.append)
    with http.server.HTTPServer(("127.0.0.1", 0), Busy) as mock:
        threading.Thread(target=mock.serve_forever, daemon=True).start()
        with api.Client(f"http://127.0.0.1:{mock.server_port}", retries=2) as client:
            assert (client.methods(), waits) == ([], [7, 7])
            with pytest.raises(api.BusyError):
                client.methods()
        mock.shutdown()


def test_importing_it_does_not_load_the_server():
    code = "import sys, widecov.client; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"fastapi", "uvicorn", "scipy", "pyarrow", "widecov.api", "widecov.core"}


@contextlib.contextmanager
def scripted(*replies):
    """A server that gives each (status, type, body) in turn, and never answers after the last."""
    replies, ended = list(replies), threading.Event()

    class Scripted(http.server.BaseHTTPRequestHandler):
        def answer(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if not replies:
                return ended.wait()
            status, media_type, body = replies.pop(0)
            self.send_response(status)
            self.send_header("Content-Type", media_type)
            self.end_headers()
            return self.wfile.write(body)

        do_GET = do_POST = answer  # noqa: N815

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as mock:
        threading.Thread(target=mock.serve_forever, daemon=True).start()
        with api.Client(f"http://127.0.0.1:{mock.server_port}") as client:
            yield client
        ended.set()
        mock.shutdown()


@pytest.mark.slow
def test_waiting_rides_out_a_proxys_errors_but_not_for_ever():
    errors = [(status, "text/html", b"<html>") for status in (502, 503, 504)]
    with scripted(*errors, (200, "application/json", b'{"status": "succeeded"}')) as client:
        assert client.wait("job") == {"status": "succeeded"}
    with scripted(*errors[:1] * 99) as client, pytest.raises(api.ApiError, match="502"):
        client.wait("job", outage=0.5)


@pytest.mark.slow
def test_the_timeout_of_a_wait_bounds_a_hung_poll():
    with scripted() as client, pytest.raises(api.TimedOutError, match="not finished after 1 s"):
        client.wait("job", timeout=1, outage=1e6)


@pytest.mark.parametrize("media_type", ["text/html", "application/x-npz", "application/json"])
def test_a_login_page_is_named_as_no_reply_of_ours(media_type):
    with scripted(*[(200, media_type, b"<html>Sign in</html>")] * 2) as client:
        for call in (client.estimate, client.compare):
            with pytest.raises(api.ApiError, match="login page") as error:
                call(VALUES)
            assert (error.value.code, "pickle" in str(error.value)) == ("unexpected_reply", False)


def test_every_error_survives_pickling():
    for kind in (getattr(api, name) for name in api.__all__ if name.endswith("Error")):
        arguments = [422, "code", "detail"] if issubclass(kind, api.ApiError) else ["detail"]
        job = {"id": "1", "status": "failed", "error": "cause"}
        error = kind(job) if kind is api.JobFailedError else kind(*arguments)
        again = pickle.loads(pickle.dumps(error))
        assert (type(again), str(again), vars(again)) == (kind, str(error), vars(error))


def test_a_refusal_crosses_a_process_pool(server):
    call = f"__import__('widecov.client').client.Client({server.url!r}).estimate([[1, 2]])"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(eval, call).exception(60).code == "too_few_samples"


def test_a_key_is_trimmed_and_never_shown(tmp_path):
    with (
        Server(tmp_path, api_keys="secret") as locked,
        api.Client(locked.url, api_key="secret\n") as client,
    ):
        assert client.methods()
    with pytest.raises(api.ClientError) as error:
        api.Client(locked.url, api_key="secret\nmore")
    assert "secret" not in str(error.value)
    with_password = api.Client(locked.url.replace("//", "//me:secret@"))
    with with_password, pytest.raises(api.UnreachableError) as error:
        with_password.methods()
    assert "secret" not in str(error.value)


def test_a_proxy_variable_captures_all_but_loopback(server, monkeypatch):
    with scripted((200, "application/json", b'{"methods": ["proxied"]}')) as proxy:
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("http_proxy", proxy.url)
        for host in ("127.0.0.1", "localhost"):
            with api.Client(f"{host}:{server.port}") as client:
                assert client.methods()[0]["name"] == "cholesky"
        with api.Client("http://widecov.invalid") as client:  # only the mock is contacted
            assert client.methods() == ["proxied"]


def test_a_subset_of_many_names_goes_in_the_body(client):
    genes = [f"ENSG{number:011}.{number % 9} (gène)" for number in range(12_000)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 12_000)), columns=genes)
    model = client.fit(frame, method="oas")
    whole, cut = model.outputs("variances"), model.outputs("variances", subset=genes[::-2])
    assert cut.variables == genes[::-2]
    assert_close(cut.variances, whole.variances[::-2])


@contextlib.contextmanager
def dropping(drops):
    """A server that closes a connection just as a request comes, where `drops` says so in turn."""
    seen = []

    class Dropping(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            how = drops.pop(0)
            size = int(self.headers["Content-Length"])
            seen.append(
                (
                    self.headers["Idempotency-Key"],
                    size if how == "reset" else len(self.rfile.read(size)),
                )
            )
            if how:
                self.close_connection = True
                return
            self.send_response(200)
            self.send_header("Content-Length", len(body := b'{"id": "a", "status": "succeeded"}'))
            self.end_headers()
            self.wfile.write(body)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Dropping) as mock:
        threading.Thread(target=mock.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{mock.server_port}", seen
        mock.shutdown()


@pytest.mark.parametrize("how", ["close", "reset"])
@pytest.mark.parametrize("kind", [api.Client, api.AsyncClient])
def test_a_dropped_connection_is_retried_with_the_same_upload_and_key(kind, how):
    async def fits(url):
        async def done(result):
            return await result if kind is api.AsyncClient else result

        client = kind(url, retries=2)
        for data in (VALUES, pd.DataFrame(np.ones((300, 300)))):
            assert (await done(client.fit(data))).id == "a"
        with pytest.raises(api.UnreachableError):
            await done(client.fit(VALUES))
        await done(client.close())

    with dropping([None, how, None, how, how, how]) as (url, seen), ThreadPoolExecutor(1) as pool:
        pool.submit(asyncio.run, fits(url)).result()
    assert (len(seen), seen[1]) == (6, seen[2])


@pytest.mark.slow
def test_calls_as_the_servers_keep_alive_ends_need_no_retry(server):
    def on_a_cycle(pause):
        with api.Client(server.url, retries=0) as client:
            client.methods()
            time.sleep(pause)
            return len(client.methods())

    with ThreadPoolExecutor(40) as pool:
        assert min(pool.map(on_a_cycle, np.linspace(4.98, 5.0, 40))) > 0
