import io
import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from tests.support.server import ok, refused
from widecov.api.contract import study_schemas

SPEC = {
    "p": 20,
    "n": [10, 14],
    "population": {"kind": "two_block", "eta": [0.25, 0.4], "condition": 256},
    "methods": ["oracle", "cholesky", {"method": "banded_precision", "bandwidth": 4}],
    "losses": ["stein", "frobenius"],
    "trials": 6,
}
ENDLESS = {"preset": "risk_vs_eta", "trials": 5000}


@pytest.fixture(scope="module")
def path(server):
    server.finished(path := server.submit(SPEC))
    return path


def test_a_finished_job(server, path):
    job = server.job(path)
    study_schemas.Job.model_validate(job)
    assert (job["status"], job["progress"]) == ("succeeded", {"done": 24, "total": 24})
    assert len(job["results"]) == 4 * 3 * 2
    for row in job["results"]:
        assert (row["trials"], row["stderr"] > 0) == (6, True)
        assert ("exact" in row) == ((row["method"], row["loss"]) == ("oracle", "stein"))
    assert server.finished(server.submit(job["spec"]))["results"] == job["results"]


def test_results_as_csv(server, path):
    text = server.http.get(path, headers={"Accept": "text/csv"}).text
    frame = pd.read_csv(io.StringIO(text))
    assert frame["mean"].tolist() == pytest.approx(
        [r["mean"] for r in server.job(path)["results"]], 1e-14
    )


@pytest.mark.slow
def test_plots(server, path):
    svg = server.http.get(path + "/plot", params={"loss": "frobenius", "x": "n"})
    assert ElementTree.fromstring(svg.content).tag.endswith("svg")
    for words in ("Frobenius risk", "samples, n", "η = 0.4", "banded_precision(bandwidth=4)"):
        assert words in svg.text
    png = server.http.get(path + "/plot", headers={"Accept": "image/png"})
    assert png.content.startswith(b"\x89PNG")
    usual, narrow = (
        imread(io.BytesIO(server.http.get(f"{path}/plot?format=png&narrow={each}").content)).shape
        for each in (False, True)
    )
    assert narrow[1] < 0.65 * usual[1]
    assert narrow[0] > usual[0]
    refused(server.http.get(path + "/plot?loss=inverse_stein"), 422, "stein, frobenius")
    refused(server.http.get(path + "/plot", headers={"Accept": "text/html"}), 406, "image/png")


@pytest.mark.slow
def test_events_follow_a_job_to_its_end(server):
    path = server.submit({"preset": "risk_vs_eta", "trials": 15})
    lines = server.http.get(path + "/events").text.splitlines()
    jobs = [json.loads(line[5:]) for line in lines if line.startswith("data:")]
    assert [line for line in lines if line.startswith("event:")][-2:] == [
        "event: progress",
        "event: done",
    ]
    done = [job["progress"]["done"] for job in jobs]
    assert done == sorted(done)
    assert any(job["results"] and job["status"] == "running" for job in jobs)
    assert jobs[-1] == server.job(path)


def test_idempotency(server):
    headers = {"Idempotency-Key": "once"}
    assert server.submit(SPEC, headers=headers) == server.submit(SPEC, headers=headers)
    other = server.http.post("/v1/simulations", json=SPEC | {"seed": 1}, headers=headers)
    assert refused(other, 422) == "idempotency_key_reused"


def test_paging(server):
    paths = [server.submit(SPEC | {"trials": 1, "seed": seed}) for seed in range(3)]
    first = ok(server.http.get("/v1/simulations?limit=2"))
    jobs = first["items"] + ok(server.http.get(first["next"]))["items"]
    assert [f"/v1/simulations/{job['id']}" for job in jobs[:3]] == paths[::-1]
    refused(server.http.get("/v1/simulations?limit=0"), 422, "`limit`")
    refused(server.http.get("/v1/simulations?page=2"), 422, "'page'")


@pytest.mark.slow
def test_cancel_keeps_what_is_done_and_delete_removes_it(server):
    path = server.submit(ENDLESS)
    server.under_way(path)
    cancelled = ok(server.http.post(path + "/cancel"))
    assert (cancelled["status"], bool(cancelled["results"])) == ("cancelled", True)
    server.finished(server.submit(SPEC))
    assert ok(server.http.post(path + "/cancel")) == server.job(path) == cancelled
    assert server.http.delete(path).status_code == 204
    assert refused(server.http.get(path), 404) == "not_found"


@pytest.mark.slow
def test_a_short_job_passes_a_long_one(server):
    long = server.submit(ENDLESS)
    server.under_way(long)
    assert server.finished(server.submit(SPEC))["status"] == "succeeded"
    assert server.job(long)["status"] == "running"
    server.http.delete(long)


@pytest.mark.slow
def test_a_short_job_passes_long_trials(server):
    spec = {"p": 2000, "n": 1000, "population": {"kind": "two_block"}, "methods": ["auto"]}
    long = server.submit(spec | {"trials": 4})
    assert server.finished(server.submit(SPEC))["status"] == "succeeded"
    assert server.job(long)["progress"]["done"] == 0
    server.http.delete(long)


def test_a_large_matrix_is_used_but_not_echoed(server):
    spec = {"n": 10, "methods": ["qis"], "trials": 2}
    given = server.finished(
        server.submit(spec | {"population": {"kind": "matrix", "matrix": np.eye(60).tolist()}})
    )
    assert (given["spec"]["p"], given["spec"]["population"]["matrix"]) == (60, [])
    assert (given["results"][0]["p"], given["results"][0]["trials"]) == (60, 2)


def test_a_failing_method_leaves_the_other_rows(server):
    spec = {"p": 9, "n": 5, "population": {"kind": "ar1"}, "trials": 3}
    job = server.finished(server.submit(spec | {"methods": ["nonlinear_shrinkage", "qis"]}))
    failed, sound = job["results"]
    assert (job["status"], sound["trials"]) == ("succeeded", 3)
    assert (failed["mean"], failed["failures"]) == (None, 3)
    assert "at least 8 samples" in failed["error"]
    assert server.http.get(f"/v1/simulations/{job['id']}/plot").is_success
    alone = server.finished(server.submit(spec | {"methods": ["nonlinear_shrinkage"]}))
    assert alone["status"] == "failed"
    assert server.http.get(f"/v1/simulations/{alone['id']}/plot").is_success


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"n": 1}, 422, ["`n`", "2"]),
        ({"n": [10, "x"]}, 422, ["`n.1`"]),
        ({"n": [10, 10]}, 422, ["`n` repeats"]),
        ({"p": None}, 422, ["`p` is required"]),
        ({"trails": 5}, 422, ["Did you mean `trials`"]),
        ({"methods": ["magic"]}, 422, ["methods.0", "'cholesky'"]),
        ({"methods": [{"method": "qis", "rank": 2}]}, 422, ["`qis` does not use `rank`"]),
        ({"methods": [{"method": "factor", "rank": 14}]}, 422, ["factor(rank=14)", "at most 14"]),
        ({"p": 1, "population": {"kind": "matrix", "matrix": [[1e-250]]}}, 422, ["1e-30"]),
        ({"p": None, "population": {"kind": "matrix", "matrix": []}}, 422, ["`p`"]),
        ({"df": 4}, 422, ["student_t"]),
        ({"population": {"kind": "two_block", "eta": 2}}, 422, ["eta", "1"]),
        ({"population": {"kind": "eigenvalues", "values": [1, 2]}}, 422, ["`p` is 20"]),
        ({"p": 2, "population": {"kind": "matrix", "matrix": [[1, 2], [2, 1]]}}, 422, ["definite"]),
        ({"preset": "risk_vs_eta"}, 422, ["not a known"]),
        ({"p": 10**6}, 413, ["`p`", "2,000"]),
        ({"trials": 10**400}, 413, ["`trials`", "100,000"]),
        ({"n": list(range(2, 400))}, 413, ["cells", "500"]),
        ({"p": 2000, "trials": 10**5}, 413, ["`trials`", "MAX_SIMULATION_OPERATIONS"]),
    ],
)
def test_a_bad_spec_is_refused_with_its_field(server, change, status, words):
    refused(server.http.post("/v1/simulations", json=SPEC | change), status, *words)
