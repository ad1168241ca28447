"""The library beside the client: the same arguments, results and error codes."""

import dataclasses
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import widecov
from tests.support import literal
from tests.support.data import ALL_BUT_EFFECTS, ROOT, ar1, assert_close, gaussian
from tests.support.files import BODIES, DATES, FRAME, NAMES, VALUES
from widecov.client import ApiError, Client
from widecov.core.estimators import METHODS

DATA, TRUTH, POINTS = gaussian(14, 18) + 2, ar1(18), gaussian(3, 18, seed=1)
RETURNS = ROOT / "examples" / "returns.csv"


@pytest.fixture(scope="module")
def client(server):
    with Client(server.url) as connected:
        yield connected


@pytest.fixture(params=["library", "client"])
def either(request, client):
    return widecov if request.param == "library" else client


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(ours, widecov.Estimate):
        for field in dataclasses.fields(ours):
            if field.compare:
                assert_same(getattr(ours, field.name), getattr(theirs, field.name))
    elif isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        for key in ours.keys() - {"seconds"}:
            assert_same(ours[key], theirs[key])
    elif isinstance(ours, list):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    elif isinstance(ours, np.ndarray | float):
        assert np.shape(ours) == np.shape(theirs)
        if np.size(ours):
            assert_close(ours, theirs, 1e-10)
    else:
        assert ours == theirs


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("standardize", [False, True])
def test_every_method_and_output_equals_the_service(client, method, standardize):
    arguments = {"truth": TRUTH, "points": POINTS, "rhs": POINTS[0], "outputs": ALL_BUT_EFFECTS}
    arguments |= {"method": method, "standardize": standardize}
    assert_same(widecov.estimate(DATA, **arguments), client.estimate(DATA, **arguments))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (VALUES.tolist(), {}),
        (np.asfortranarray(VALUES), {"variables": pd.Index(NAMES), "exclude": ("gamma",)}),
        (VALUES.astype(np.float32), {"method": "factor", "rank": np.int64(1)}),
        (VALUES.astype(int), {"center": False, "outputs": "variances,eigenvalues"}),
        (VALUES > 0, {"layout": "variables_by_samples"}),
        (np.ma.masked_equal(VALUES, VALUES[0, 0]), {"missing": "mean"}),
        (FRAME.set_index(DATES), {"points": FRAME.iloc[0, ::-1], "outputs": "mahalanobis"}),
        (pa.table(FRAME), {"method": None}),
        (FRAME.to_dict("list"), {}),
        (RETURNS, {"points": RETURNS, "outputs": "log_likelihood"}),
        (str(RETURNS), {}),
    ],
    ids=range(11),
)
def test_every_kind_of_argument(client, data, options):
    assert_same(widecov.estimate(data, **options), client.estimate(data, **options))


@pytest.mark.parametrize("name", sorted(BODIES.keys() - {"multipart"}))
def test_every_format(name):
    estimate = widecov.estimate(io.BytesIO(BODIES[name][0]))
    assert_close(estimate.covariance, literal.cholesky(*literal.centred(VALUES, True)))


@pytest.mark.slow
def test_compare_and_losses(client):
    methods = ["qis", {"method": "factor", "rank": 1}, "nonlinear_shrinkage"]
    for arguments in ({"methods": methods, "truth": ar1(4)}, {"standardize": True}):
        assert_same(widecov.compare(FRAME, **arguments), client.compare(FRAME, **arguments))
    assert_same(widecov.losses(ar1(4, 0.2), ar1(4)), client.losses(ar1(4, 0.2), ar1(4)))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (VALUES[:1], {}),
        (VALUES[0], {}),
        (VALUES + 1j, {"missing": "impute"}),
        (VALUES.astype(str), {}),
        (VALUES * np.inf, {}),
        ([[1, 2], [3]], {}),
        ([[1, None], [3, 4]], {}),
        (None, {}),
        (VALUES, {"metod": "oas"}),
        (VALUES, {"bandwidth": 2}),
        (VALUES, {"index": True}),
        (VALUES, {"method": "oracle"}),
        (VALUES, {"outputs": "solution"}),
        (VALUES, {"truth": -ar1(4)}),
        (FRAME, {"points": FRAME.add_prefix("x")}),
    ],
    ids=range(15),
)
def test_refusals_have_the_clients_codes(client, data, options):
    with pytest.raises(ApiError) as theirs:
        client.estimate(data, **options)
    with pytest.raises(widecov.WidecovError) as ours:
        widecov.estimate(data, **options)
    assert isinstance(ours.value, ValueError)
    if data is not None:  # the client then sends nothing at all
        assert (ours.value.code, str(ours.value)) == (theirs.value.code, str(theirs.value))
    assert pickle.loads(pickle.dumps(ours.value)).code == ours.value.code


@pytest.mark.slow
def test_the_services_limits_do_not_apply():
    data = np.random.default_rng(0).standard_normal((3, 10_001))
    assert widecov.estimate(data, outputs="covariance").covariance.shape == (10_001, 10_001)


def test_frames_carry_the_callers_own_labels(either):
    data = FRAME.set_index(DATES).set_axis([7203, 6758, 9984, 1301], axis=1)
    points = data.iloc[2:5, ::-1]
    result = either.estimate(data, points=points, rhs=points, outputs=ALL_BUT_EFFECTS, exclude=9984)
    kept = data.columns.drop(9984)
    expected = pd.DataFrame(literal.cholesky(*literal.centred(data[kept].values, True)), kept, kept)
    pd.testing.assert_frame_equal(result.frame("covariance"), expected)
    pd.testing.assert_frame_equal(result.frame("mean"), data[kept].mean().to_frame("mean"))
    solution = points[kept] @ pd.DataFrame(np.linalg.inv(expected), kept, kept)
    pd.testing.assert_frame_equal(result.frame("solution"), solution)
    assert result.frame("mahalanobis").index.equals(points.index)
    assert result.frame("factors.loadings").index.equals(kept)
    assert list(result.frame("eigenvalues").index) == [0, 1, 2]
    assert result.frame("solution_sd").index.equals(points.index)
    assert result.frame("draws").columns.equals(kept)
    assert [each["code"] for each in result.warnings] == ["unused_arrays", "training_points"]


def test_frames_from_files_and_from_tables_on_their_side(either):
    result = either.estimate(RETURNS, points=RETURNS, outputs=["precision", "mahalanobis"])
    table = pd.read_csv(RETURNS, index_col=0)
    assert result.frame("precision").columns.equals(table.columns)
    assert list(result.frame("mahalanobis").index) == list(table.index)
    genes = FRAME.T.add_prefix("sample ", axis=1)
    result = either.estimate(
        genes,
        points=genes,
        layout="variables_by_samples",
        outputs=["variances", "mahalanobis", "filled_sd"],
    )
    assert list(result.frame("variances").index) == NAMES
    assert result.frame("mahalanobis").index.equals(genes.columns)
    assert result.warnings == []


def test_a_frame_that_is_not_there_is_refused_with_those_that_are(either):
    with pytest.raises(widecov.WidecovError, match="covariance, precision, mean"):
        either.estimate(VALUES).frame("correlation")


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)


@pytest.mark.slow
def test_it_loads_no_web_framework():
    ended = run(
        "import sys, widecov\n"
        "assert 'numpy' not in sys.modules\n"
        f"widecov.estimate({str(RETURNS)!r}); widecov.compare({str(RETURNS)!r}, ['oas'])\n"
        "print(*sys.modules)"
    )
    loaded = set(ended.stdout.split())
    assert "scipy" in loaded, ended.stderr
    assert not loaded & {"fastapi", "starlette", "uvicorn", "httpx", "anyio", "widecov.api"}


@pytest.mark.slow
def test_it_leaves_the_process_as_it_was():
    ended = run("""
import io, logging, os, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, pyarrow, scipy.linalg, scipy.optimize, scipy.special, threadpoolctl
from tests.support.files import BODIES

def state():
    pools = sorted((p["filepath"], p["num_threads"]) for p in threadpoolctl.threadpool_info())
    return (pools, np.geterr(), list(warnings.filters), sys.getswitchinterval(), dict(os.environ),
            np.random.get_state()[1].tolist(), pyarrow.default_memory_pool().backend_name,
            list(logging.root.handlers))

before = state()
import widecov
wide = np.random.default_rng(0).standard_normal((100, 900))
with ThreadPoolExecutor(4) as pool:
    books = [io.BytesIO(BODIES["xlsx"][0]) for _ in range(8)]
    list(pool.map(widecov.estimate, [wide, *books, wide]))
try:
    widecov.estimate(wide, method="oracle")
except widecov.WidecovError:
    pass
assert state() == before
with threadpoolctl.threadpool_limits(1):
    widecov.estimate(wide)
    assert {count for _, count in state()[0]} == {1}
assert state() == before
""")
    assert ended.returncode == 0, ended.stderr
