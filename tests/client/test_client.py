import http.server
import io
import socket
import subprocess
import sys
import threading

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
