"""Small problems, singly and in batches, beside scikit-learn."""

import io
import statistics
import tempfile
import time

import numpy as np
from sklearn.covariance import OAS, LedoitWolf

import widecov
from benchmarks.report import hardware, row, table, timed, verdict
from benchmarks.speed import NPY, data_of, request_time
from tests.support.data import assert_close, gaussian, npy
from tests.support.server import Server


def in_turns(ours, theirs, rounds, repeats):
    """The median seconds of each. They alternate, since a shared machine's speed drifts."""
    seconds = [
        [timed(work, count)[0] for work, count in zip((ours, theirs), repeats, strict=True)]
        for _ in range(rounds)
    ]
    return [statistics.median(each) for each in zip(*seconds, strict=True)]


def line(work, peer, ours, theirs, **target):
    ratio = theirs / ours if "least" in target else ours / theirs
    shown = f"{ratio:.2f} times {'sooner' if 'least' in target else 'as long'}"
    times = [f"{1e3 * seconds:,.2f}" for seconds in (ours, theirs)]
    row(work, peer, *times, shown, verdict(ratio, **target))


def single_calls():
    for method, peer, shape, repeats, most in (
        ("oas", OAS, (20, 64), (101, 101), 1),
        ("oas", OAS, (20, 32), (101, 101), 1),
        ("blend", LedoitWolf, (60, 200), (3, 21), 10),
    ):
        data = data_of(*shape)
        ours, theirs = (lambda: widecov.estimate(data, method=method), lambda: peer().fit(data))  # noqa: B023
        work = f"`widecov.estimate`, `{method}`, {shape[0]} × {shape[1]}"
        line(work, f"`{peer.__name__}().fit`", *in_turns(ours, theirs, 9, repeats), most=most)


def batches(server):
    data = data_of(2000 * 20, 32).reshape(2000, 20, 32)
    for method, least in (("oas", 5), ("cholesky", 3)):
        request, ours, theirs = (npy(data), NPY, f"method={method}&format=npz", "/v1/batch"), [], []
        for _ in range(3):
            seconds, reply = request_time(server, *request, repeats=5)
            ours.append(seconds)
            theirs.append(timed(lambda: [OAS().fit(each) for each in data], 1)[0])
        expected = widecov.estimate(data[-1], method=method).precision
        assert_close(np.load(io.BytesIO(reply))["precision"][-1], expected)
        work = f"a request of 2,000 problems at 20 × 32, `{method}`, npy → npz"
        line(work, "a loop over `OAS().fit`", *map(statistics.median, (ours, theirs)), least=least)

    rows, options = data_of(209, 100), {"method": "blend", "outputs": "variances"}
    ours, theirs = in_turns(
        lambda: widecov.estimate_many(rows, window=60, **options),
        lambda: [widecov.estimate(rows[k : k + 60], **options) for k in range(150)],
        1,
        (1, 1),
    )
    work = "`estimate_many`, `blend`, 150 windows of 60 × 100"
    line(work, "a loop over `estimate`", ours, theirs, least=1)


def first_fit(folder):
    with Server(folder) as server:
        started = time.perf_counter()
        server.fit(npy(gaussian(20, 64)), method="oas")
        return time.perf_counter() - started


def main():
    print(hardware())
    table("work", "peer", "widecov, ms", "peer, ms", "ratio", "target")
    single_calls()
    with tempfile.TemporaryDirectory() as folder:
        with Server(folder) as server:
            batches(server)
        seconds = statistics.median(first_fit(folder) for _ in range(3))
    print(f"\nThe first stored fit after a start, at 20 × 64, takes {1e3 * seconds:.0f} ms.")


if __name__ == "__main__":
    main()
