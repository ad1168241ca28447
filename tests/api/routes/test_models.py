import io
import json

import numpy as np
import pandas as pd
import pytest

from tests.support.data import ALL_BUT_EFFECTS, ar1, assert_close, gaussian, npy, npz
from tests.support.files import BODIES, FRAME, VALUES
from tests.support.server import Server, await_work, eventually, ok, refused
from widecov import client as api
from widecov.api.contract import model_schemas
from widecov.core.estimators import METHODS
from widecov.vocabulary.outputs import OUTPUTS

DATA, TRUTH, POINTS = gaussian(14, 18) + 2, ar1(18), gaussian(3, 18, seed=1)
LABORIOUS = npy(np.random.default_rng(0).standard_normal((60, 40_000)))
MIB = 2**20


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, list) and theirs and isinstance(theirs[0], dict):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif isinstance(theirs, float):
        assert ours == pytest.approx(theirs, rel=1e-12, abs=1e-12)
    elif isinstance(theirs, list) and theirs and isinstance(np.ravel(theirs)[0], float):
        assert_close(ours, theirs, 1e-12)
    else:
        assert ours == theirs


@pytest.mark.slow
def test_every_method_gives_what_an_estimate_does_also_after_a_restart(tmp_path, database_url):
    cases = [{"method": name, "standardize": k % 2 == 1} for k, name in enumerate(METHODS)]
    cases.append({"method": "blend", "robust": True, "half_life": 9, "transform": "differences"})
    wanted, rows = {"outputs": ",".join(ALL_BUT_EFFECTS)}, {"points": POINTS, "rhs": POINTS}
    with Server(tmp_path, database_url=database_url) as server:
        paths = [server.fit(npz(data=DATA, truth=TRUTH), **case) for case in cases]
        body = npz(data=DATA, truth=TRUTH, **rows)
        expected = [ok(server.estimate(body, **case, **wanted)) for case in cases]

        def check():
            for path, estimate in zip(paths, expected, strict=True):
                reply = server.http.post(path + "/outputs", content=npz(**rows), params=wanted)
                assert_same(ok(reply), estimate)
                model_schemas.FittedModel.model_validate(model := server.job(path))
                fields = estimate.keys() - {*OUTPUTS, "warnings"}
                assert_same({k: model[k] for k in fields}, {k: estimate[k] for k in fields})
                assert model["warnings"] == estimate["warnings"][: len(model["warnings"])]

        check()
        server.popen.kill()
    with Server(tmp_path, database_url=database_url) as server:
        check()


@pytest.fixture(scope="module")
def named(server):
    return server.fit(BODIES["csv"][0], method="oas", exclude="gamma", na_values=-99)


@pytest.mark.parametrize("kind", ["json", "npz", "npy", "raw", "csv", "arrow"])
def test_every_format_out(server, named, kind):
    expected = server.estimate(BODIES["csv"][0], method="oas", exclude="gamma", format=kind)
    reply = server.http.get(named + "/outputs", params={"format": kind})
    assert (reply.content, reply.headers["x-widecov-warnings"]) == (expected.content, "")


@pytest.mark.parametrize(
    ("body", "options"),
    [
        (FRAME.iloc[:2, ::-1].to_csv(index=False), {}),
        (FRAME.iloc[:2, [3, 0, 1]].to_json(orient="records"), {}),
        (FRAME[:2].to_parquet(), {}),
        (npy(VALUES[:2]), {}),
        (json.dumps(VALUES[:2, [0, 1, 3]].tolist()), {}),
        (VALUES[:2].tobytes(), {"shape": "2,4"}),
    ],
    ids=range(6),
)
def test_a_bare_table_is_whichever_the_outputs_need_matched_by_name(server, named, body, options):
    wanted = {"outputs": "mahalanobis,solution"}
    everything = npz(data=VALUES, points=VALUES[:2], rhs=VALUES[:2])
    expected = ok(server.estimate(everything, method="oas", exclude=3, **wanted))
    reply = ok(server.http.post(named + "/outputs", content=body, params=wanted | options))
    assert (reply["mahalanobis"], reply["solution"]) == (
        expected["mahalanobis"],
        expected["solution"],
    )
    implied = ok(server.http.post(named + "/outputs", content=body, params=options))
    assert implied.keys() & OUTPUTS == {"mahalanobis"}


def test_refusals(server, named):
    post, get = server.http.post, server.http.get
    for reply, status, code in [
        (post("/v1/models?outputs=precision", content=npy(DATA)), 422, "invalid_option"),
        (post("/v1/models", content=npz(data=DATA, points=POINTS)), 422, "unknown_array"),
        (post("/v1/models", content=npy(DATA[:1])), 422, "too_few_samples"),
        (post("/v1/models", content=npy(DATA * np.nan)), 422, "missing_values"),
        (post("/v1/models?method=oracle", content=npy(DATA)), 422, "truth_required"),
        (get(named + "/outputs?outputs=mahalanobis"), 422, "missing_array"),
        (get(named + "/outputs?method=qis"), 422, "invalid_option"),
        (
            post(named + "/outputs", json={"points": [1, 2, 3], "outputs": "solution"}),
            422,
            "missing_array",
        ),
        (post(named + "/outputs", json={"data": [[1, 2, 3]]}), 422, "unknown_array"),
        (post(named + "/outputs", json=[1, 2]), 422, "invalid_shape"),
        (post(named + "/outputs?outputs=whitened", json=[1, 2, -99]), 422, "missing_values"),
        (post(named + "/outputs", json={"alpha": 1, "delta": 2}), 422, "unmatched_variables"),
        (get("/v1/models/%00/outputs"), 404, "not_found"),
        (get(named.replace("models", "simulations")), 404, "not_found"),
    ]:
        assert refused(reply, status) == code


def test_a_failed_fit_says_why_and_has_no_outputs(server):
    reply = server.http.post("/v1/models?method=factor&rank=13", content=npy(DATA))
    model = server.finished(path := reply.headers["location"])
    assert (reply.status_code, model["status"], model["error_code"]) == (
        202,
        "failed",
        "invalid_option",
    )
    assert refused(server.http.get(path + "/outputs"), 409, "below the rank") == "model_failed"


@pytest.mark.slow
def test_an_accepted_fit_survives_a_kill_and_a_deletion_stops_one(tmp_path, database_url):
    with Server(tmp_path, database_url=database_url, simulation_workers=0) as server:
        path = server.fit(npy(DATA), wait=0, method="qis")
        assert refused(server.http.get(path + "/outputs"), 409, "queued") == "model_not_ready"
        server.popen.kill()
    with Server(tmp_path, database_url=database_url, simulation_workers=1) as server:
        assert server.finished(path)["status"] == "succeeded"
        (worker,) = eventually(server.pool_workers)  # a small fit does not wait for it
        long = server.fit(LABORIOUS, wait=0, method="banded_covariance")
        eventually(lambda: server.job(long)["status"] == "running")
        await_work(worker, 0.2)
        assert server.http.delete(long).status_code == 204
        worker.wait(20)
        assert [model["status"] for model in ok(server.http.get("/v1/models"))["items"]] == [
            "succeeded"
        ]


@pytest.mark.slow
def test_the_cache_keeps_to_the_budget_and_yields_to_requests(tmp_path):
    random = np.random.default_rng(0)
    with Server(tmp_path, memory_budget_bytes=64 * MIB) as server:
        paths = [
            server.fit(npy(random.standard_normal((40, 12_000))), method="oas") for _ in range(20)
        ]
        for path in paths * 2:
            assert server.http.get(path + "/outputs?outputs=variances").is_success
        full = server.metric("widecov_memory_cached_bytes")
        assert 30 * MIB < full <= 64 * MIB  # of 75 MiB in all
        assert server.estimate(npy(gaussian(5, 1000)), format="npz").is_success
        assert server.metric("widecov_memory_cached_bytes") < 24 * MIB
        for path in paths:
            server.http.delete(path)
        assert server.metric("widecov_memory_cached_bytes") == 0
        assert server.metric("widecov_memory_reserved_bytes") == 0


@pytest.mark.parametrize("p", [30, 1600])
def test_an_overview(server, p):
    data = gaussian(20, p) + 3 * gaussian(20, 1, seed=1)
    path = server.fit(npy(data), method="factor", rank=2)
    found = ok(server.http.get(path + "/overview"))
    reply = server.http.get(path + "/outputs?outputs=correlation,eigenvalues&format=npz")
    whole, shown = np.load(io.BytesIO(reply.content)), np.subtract(found["positions"], 1)
    assert (len(shown), shown[0], shown[-1]) == (min(p, 400), 0, p - 1)
    assert_close(found["correlation"], whole["correlation"][np.ix_(shown, shown)], 1e-4)
    ratios = found["eigenvalues"] / whole["eigenvalues"][: len(found["eigenvalues"])]
    assert (ratios[:2] == pytest.approx(1), 0.8 < ratios.min() <= ratios.max() < 1.001) == (
        True,
        True,
    )


def test_the_python_client(server):
    points = FRAME[:3].set_axis(["x", "y", "z"])
    with api.Client(server.url) as client:
        model = client.fit(FRAME, method="blend", idempotency_key="from python")
        assert client.fit(FRAME, method="blend", idempotency_key="from python").id == model.id
        expected = client.estimate(
            FRAME, method="blend", points=points, outputs=["mahalanobis", "precision"]
        )
        pd.testing.assert_frame_equal(
            model.outputs(points=points).frame("mahalanobis"), expected.frame("mahalanobis")
        )
        assert_close(client.model(model.id).outputs(["precision"]).precision, expected.precision)
        assert (client.models()[0].id, model.n_variables) == (model.id, 4)
        model.delete()
        with pytest.raises(api.NotFoundError):
            model.outputs()
        with pytest.raises(api.JobFailedError, match="below the rank"):
            client.fit(DATA, method="factor", rank=13)
        with pytest.raises(api.NotFittedError):
            client.fit(DATA, method="factor", rank=13, wait=False).outputs()
