import asyncio
import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import widecov
from tests.support.data import ALL_BUT_EFFECTS, assert_close, npy, npz
from tests.support.server import Server, await_work, eventually, ok, refused, stands_still
from widecov.api.contract.batch_schemas import Estimates
from widecov.client import AsyncClient, Client

RANDOM = np.random.default_rng(0)
DATA = RANDOM.normal(size=(4, 12, 5)) + RANDOM.normal(size=(4, 12, 1))
EXPECTED = np.array([widecov.estimate(each).covariance for each in DATA])


def batch(server, body, **options):
    return server.http.post("/v1/batch", content=body, params=options)


@pytest.mark.parametrize(
    ("body", "options"),
    [
        (npy(DATA), {}),
        (npy(np.asfortranarray(DATA)), {}),
        (npz(data=DATA), {}),
        (json.dumps({"data": DATA.tolist()}), {}),
        (json.dumps(DATA.tolist()), {}),
        (DATA.tobytes(), {"shape": "4,12,5"}),
        (DATA.mT.tobytes(), {"shape": "4,5,12", "layout": "variables_by_samples"}),
        (npy(DATA.reshape(48, 5)), {"window": 12, "step": 12}),
        (
            "a,b,c,d,e,desk\n"
            + "".join(
                f"{','.join(map(str, DATA[k, i]))},g{k}\n" for i in range(12) for k in range(4)
            ),
            {"by": "desk"},
        ),
    ],
    ids=range(9),
)
def test_every_way_in_and_out(server, body, options):
    options |= {"outputs": "covariance"}
    assert_close(ok(batch(server, body, **options))["covariance"], EXPECTED)
    packed = np.load(io.BytesIO(batch(server, body, format="npz", **options).content))
    assert_close(packed["covariance"], EXPECTED)
    assert_close(
        np.load(io.BytesIO(batch(server, body, format="npy", **options).content)), EXPECTED
    )
    raw = batch(server, body, format="raw", **options)
    assert raw.headers["X-Widecov-Shape"] == "4,5,5"
    assert_close(np.frombuffer(raw.content).reshape(4, 5, 5), EXPECTED)


def test_a_large_json_stack_is_read_and_written_in_pieces(server):
    data = RANDOM.normal(size=(2, 120, 300))
    reply = ok(batch(server, json.dumps({"data": data.tolist()}), outputs="covariance"))
    assert_close(reply["covariance"][1], widecov.estimate(data[1]).covariance)


def test_a_failed_problem_is_null_and_the_reply_keeps_to_its_schema(server):
    data = DATA.copy()
    data[2, 0, 0] = np.nan
    body = npz(data=data, points=DATA[0, :2], rhs=DATA[:, :1], truth=np.eye(5))
    reply = ok(batch(server, body, method="oas", outputs=",".join(ALL_BUT_EFFECTS)))
    Estimates.model_validate(reply)
    assert [item["error"] and item["error"]["code"] for item in reply["items"]] == [
        *(None, None, "missing_values", None)
    ]
    assert (reply["variances"][2], reply["mean"][2]) == ([None] * 5, [None] * 5)
    assert "problems_failed" in batch(server, npy(data), format="npy").headers["X-Widecov-Warnings"]


def test_refusals(server):
    assert refused(batch(server, npy(DATA), format="csv"), 406, "npz") == "not_acceptable"
    assert refused(server.estimate(npy(DATA)), 422, "/v1/batch") == "invalid_shape"
    ragged = json.dumps([DATA[0].tolist(), DATA[1, 1:].tolist()])
    assert refused(batch(server, ragged), 400, "matrix 2", "`by`") == "ragged_rows"
    text = json.dumps([[[1, 2], [3, 4]], [[1, 2], ["x", 4]]])
    assert refused(batch(server, text), 422, "matrix 2, row 2, column 1") == "not_a_number"


def test_the_limits_and_the_budget_count_the_whole_batch(tmp_path):
    limits = {"max_request_operations": 3e10, "memory_budget_bytes": 2**28}
    rows = npy(RANDOM.normal(size=(1500, 200)))
    with Server(tmp_path, **limits) as server:
        for options, code in (
            ({"method": "blend", "outputs": "variances"}, "too_much_work"),
            ({"method": "oas", "format": "npz"}, "memory_limit"),
        ):
            assert batch(server, rows, window=20, step=1000, **options).is_success
            assert refused(batch(server, rows, window=20, **options), 413) == code


@pytest.mark.slow
def test_hanging_up_stops_the_batch_and_its_helpers(tmp_path):
    rows = RANDOM.normal(size=(1200, 60))

    def await_the_batch(server, before):
        worker = server.process  # which has no helper on a single core
        if server.cores > 1:
            worker, *_ = eventually(lambda: set(server.process.children()) - before)
        await_work(worker, 1)

    async def leave(server):
        before = set(server.process.children())
        async with AsyncClient(server.url) as client:
            call = client.estimate_many(rows, window=40, method="blend", outputs="variances")
            task = asyncio.ensure_future(call)
            await asyncio.to_thread(await_the_batch, server, before)
            assert task.cancel()
            await asyncio.wait([task])
        return before

    with Server(tmp_path) as server:
        with ThreadPoolExecutor(1) as pool:  # the browser's driver may hold this thread's loop
            before = pool.submit(asyncio.run, leave(server)).result()
        eventually(lambda: set(server.process.children()) <= before, 20)
        eventually(lambda: stands_still(server.process), 20)
        assert server.metric('widecov_estimates_total{method="blend"}') == 0


def test_the_client_and_the_command_line_agree_with_the_library(server, command_line, tmp_path):
    data = DATA.copy()
    data[1] = 1
    own = widecov.estimate_many(data, method="oas")
    with Client(server.url) as client:
        theirs = client.estimate_many(list(data), method="oas")
    assert (theirs.items, theirs.warnings) == (own.items, own.warnings)
    np.testing.assert_array_equal(theirs.mean, own.mean)
    np.save(tmp_path / "epochs.npy", data)
    for place in (["--local"], ["--url", server.url]):
        done = command_line("batch", "epochs.npy", "-m", "oas", *place, cwd=tmp_path)
        assert (done.returncode, "problems_failed" in done.stderr) == (0, True)
        saved = np.load(tmp_path / "epochs.estimate.npz")
        np.testing.assert_allclose(saved["precision"], own.precision)
