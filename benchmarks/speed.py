"""widecov beside what users would run instead."""

import http.client
import io
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import orjson
import scipy.linalg
from sklearn.covariance import LedoitWolf
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.report import hardware, row, table, timed, verdict
from tests.support import literal
from tests.support.data import assert_close, npy, prepare
from tests.support.server import Server
from widecov.core.estimators import build_method
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments import dependent_rows
from widecov.core.treatments.pipeline import Recipe, design_of, to_sample
from widecov.runtime.threads import blas_threads
from widecov.simulation.presets import PresetSpec
from widecov.simulation.trials import Chunk, draw_dataset, run_chunk

ALL_THREADS = max(library["num_threads"] for library in threadpool_info())
JSON, NPY = "application/json", "application/x-npy"


def data_of(n, p):
    """Five factors, plus noise that differs between variables."""
    random = np.random.default_rng(0)
    noise = random.standard_normal((n, p)) * random.uniform(0.7, 1.4, p)
    return random.standard_normal((n, 5)) @ random.normal(0, 0.3, (5, p)) + noise


def peer_timed(work, repeats=5):
    """With every BLAS thread, as it would run without widecov in the process."""
    with threadpool_limits(ALL_THREADS):
        return timed(work, repeats)


def fitted(name, data, read):
    method = build_method(name)
    with blas_threads(method.price(*data.shape).operations):
        return read(method.estimate(prepare(data)).form)


def both_matrices(form):
    return form.covariance, form.precision


def report(work, peer, ours, theirs, target):
    times = [f"{1e3 * seconds:,.1f}" for seconds in (ours, theirs)]
    row(work, peer, *times, f"{theirs / ours:.1f}×", verdict(theirs / ours, least=target))


def in_process():
    data = data_of(500, 2000)

    def tuned():
        covariance = LedoitWolf(store_precision=False).fit(data).covariance_
        factor, _ = scipy.linalg.lapack.dpotrf(covariance.T)
        inverse, _ = scipy.linalg.lapack.dpotri(factor, overwrite_c=True)
        return inverse + np.triu(inverse, 1).T

    default, peer = peer_timed(lambda: LedoitWolf().fit(data))
    quick, precision = peer_timed(tuned)
    assert_close(precision, peer.precision_)
    ours, (covariance, _) = timed(lambda: fitted("cholesky", data, both_matrices), 15)
    assert_close(covariance, literal.cholesky(*literal.centred(data, True)))
    report(
        "`cholesky`, covariance and precision, 500 × 2000", "`LedoitWolf().fit`", ours, default, 10
    )
    report("the same", "that peer with a Cholesky inverse", ours, quick, 2.5)
    floor, _ = peer_timed(lambda: (data.T @ data, data.T @ data), 15)

    linear, matrices = timed(lambda: fitted("ledoit_wolf", data, both_matrices), 15)
    assert_close(matrices[0], peer.covariance_)
    assert_close(matrices[1], peer.precision_)
    report("`ledoit_wolf`, the same outputs", "`LedoitWolf().fit`", linear, default, 8)

    # The default peer's time is mostly its eigensolver's, which is quickest on white noise.
    white = np.random.default_rng(0).standard_normal(data.shape)
    theirs, _ = peer_timed(lambda: LedoitWolf().fit(white))
    plain, _ = timed(lambda: fitted("cholesky", white, both_matrices), 15)
    report("`cholesky`, the same outputs, on white noise", "`LedoitWolf().fit`", plain, theirs, 10)

    data = data_of(250, 1000)
    three = 3 * peer_timed(lambda: LedoitWolf().fit(data))[0]
    auto, _ = timed(lambda: fitted("auto", data, both_matrices))
    report("`auto`, the same outputs, 250 × 1000", "3 × `LedoitWolf().fit`", auto, three, 1)

    data = data_of(200, 200_000)
    centred = data - data.mean(axis=0)
    theirs, (_, order) = peer_timed(lambda: scipy.linalg.qr(centred, mode="r", pivoting=True), 3)
    wide, (pivots, _) = timed(
        lambda: fitted("cholesky", data, lambda f: (f.pivots, f.factors())), 5
    )
    assert list(pivots) == list(order[:199])
    report("`cholesky` factors, 200 × 200,000", "pivoted `scipy.linalg.qr`", wide, theirs, 8)
    turn = np.linalg.qr(centred[:, :199])[0].T
    once, _ = peer_timed(lambda: turn @ (data - data.mean(axis=0)), 3)
    report("one centred copy and one product, with no search", "the same", once, theirs, 8)
    return ours / floor, floor


def post(connection, body, content_type, query="", route="/v1/estimate"):
    """With http.client, which takes least from the two cores that the servers share."""
    connection.request("POST", f"{route}?{query}", body, {"Content-Type": content_type})
    reply = connection.getresponse()
    content = reply.read()
    assert reply.status == 200, content
    return content


def connect(server):
    return closing(http.client.HTTPConnection("127.0.0.1", server.port))


def request_time(server, *request, repeats=9):
    with connect(server) as connection:
        return timed(lambda: post(connection, *request), repeats)


def seconds_per_request(server, body, clients=8, seconds=3):
    def client(deadline):
        count = 0
        with connect(server) as connection:
            while time.perf_counter() < deadline:
                post(connection, body, JSON)
                count += 1
        return count

    rounds = []
    with ThreadPoolExecutor(clients) as pool:
        for _ in range(3):
            started = time.perf_counter()
            count = sum(pool.map(client, [started + seconds] * clients))
            rounds.append((time.perf_counter() - started) / count)
    return statistics.median(rounds)


def through_httpx(server, body, content_type, name):
    """A request's seconds, and those of them that go to moving, reading and writing its numbers."""
    arithmetic = []

    def request():
        reply = server.estimate(body, content_type, format=name).raise_for_status()
        stages = dict(stage.split(";dur=") for stage in reply.headers["Server-Timing"].split(", "))
        arithmetic.append(sum(float(stages[each]) for each in ("prepare", "fit", "outputs")) / 1e3)
        return reply

    seconds, _ = timed(request, 15)
    return seconds, seconds - statistics.median(arithmetic)


def over_http(server, peer):
    data = data_of(250, 1000)
    body, expected = (
        orjson.dumps({"data": data.tolist()}),
        literal.cholesky(*literal.centred(data, True)),
    )
    theirs, their_reply = request_time(peer, body, JSON, repeats=5)
    _, same_method = request_time(server, body, JSON, "method=ledoit_wolf", repeats=1)
    assert_close(orjson.loads(same_method)["precision"], orjson.loads(their_reply)["precision"])
    ours, reply = request_time(server, body, JSON)
    assert_close(orjson.loads(reply)["covariance"], expected)
    report(
        "a whole JSON request, 250 × 1000", "FastAPI, pydantic lists, scikit-learn", ours, theirs, 5
    )
    ours, reply = request_time(server, npy(data), NPY, "format=npz")
    assert_close(np.load(io.BytesIO(reply))["covariance"], expected)
    report("a whole npy → npz request, 250 × 1000", "the same", ours, theirs, 12)

    white = np.random.default_rng(0).standard_normal(data.shape)
    as_json = orjson.dumps({"data": white.tolist()})
    theirs, _ = timed(lambda: peer.estimate(as_json, JSON).raise_for_status(), 5)
    for work, body, kind, name, target in (
        ("a whole JSON request on white noise, through httpx", as_json, JSON, "json", 5.5),
        ("the same, npy → npz", npy(white), NPY, "npz", 14),
    ):
        ours, floor = through_httpx(server, body, kind, name)
        report(work, "the same", ours, theirs, target)
        report("the same, less the fit and its outputs", "the same", floor, theirs, target)

    data = data_of(200, 100_000)
    centred = data - data.mean(axis=0)
    theirs, (triangle, _) = peer_timed(lambda: scipy.linalg.qr(centred, mode="r", pivoting=True), 3)
    ours, reply = request_time(server, npy(data), NPY, "outputs=variances", repeats=5)
    assert_close(orjson.loads(reply)["parameters"]["alpha"], abs(triangle[198, 198]))
    report("an npy request for `variances`, 200 × 100,000", "pivoted QR alone", ours, theirs, 1.5)

    body = orjson.dumps({"data": data_of(120, 200).tolist()})
    ours, theirs = seconds_per_request(server, body), seconds_per_request(peer, body)
    report("per JSON request at 120 × 200, 8 clients", "the FastAPI peer", ours, theirs, 4)


def newer_methods(server):
    """Whole npy requests, in units of another fit or request."""
    table("request", "ms", "unit", "ms", "in those units", "target")

    def line(label, ours, unit, theirs, most):
        times = [f"{1e3 * seconds:,.0f}" for seconds in (ours, theirs)]
        row(
            label,
            times[0],
            unit,
            times[1],
            f"{ours / theirs:.2f}",
            verdict(ours / theirs, most=most),
        )

    data, unit = data_of(250, 1000), "`LedoitWolf().fit`"
    gappy = np.where(np.random.default_rng(1).random(data.shape) < 0.2, np.nan, data)
    heavy = data / np.sqrt(np.random.default_rng(1).chisquare(5, (250, 1)))
    peer, _ = peer_timed(lambda: LedoitWolf().fit(data))

    def seconds(values, query):
        return request_time(server, npy(values), NPY, f"format=npz&{query}", repeats=3)[0]

    line("`blend`, 250 × 1000", seconds(data, "method=blend"), unit, peer, 5)
    plain = seconds(data, "")
    line("what `robust` adds, 250 × 1000", seconds(heavy, "robust=true") - plain, unit, peer, 1)
    line(
        "what `impute` adds, a fifth missing",
        seconds(gappy, "missing=impute") - plain,
        unit,
        peer,
        10,
    )
    rows = Dataset.of(data)
    for method in ("cross_validated", "auto"):
        whole = seconds(data, f"outputs=variances&method={method}")
        for label, search in (
            ("the precheck for dependent rows", lambda: dependent_rows.passes_precheck(rows)),
            (
                "the whole search for them",
                lambda: dependent_rows.find_dependence(rows, design_of(rows, True)),
            ),
        ):
            with blas_threads():
                line(
                    f"{label}, 250 × 1000",
                    timed(search)[0],
                    f"a request for `{method}`",
                    whole,
                    0.1,
                )
    data = data_of(200, 20_000)
    auto, plain = (seconds(data, f"outputs=variances&method={m}") for m in ("auto", "cholesky"))
    line("`auto`, 200 × 20,000", auto, "the same request for `cholesky`", plain, 6)


def literal_trial(spec, cell, trial):
    sample = to_sample(draw_dataset(spec, cell, trial), Recipe(spec.center))
    x, m, truth = sample.values, sample.m, sample.population.covariance
    estimates = [
        literal.oracle(x, m, truth),
        literal.fsopt(x, m, truth),
        literal.cholesky(x, m),
        LedoitWolf(store_precision=False, assume_centered=True).fit(x).covariance_,
        literal.nonlinear_shrinkage(x, m),
        literal.banded_precision(x, m, 3 * m // 4),
        literal.banded_covariance(x, m, 3 * m // 4),
    ]
    return [literal.stein(estimate, truth) for estimate in estimates]


def seconds_per_trial(folder, workers):
    with Server(f"{folder}/{workers}", simulation_workers=workers) as server:

        def study():
            return server.finished(server.submit({"preset": "risk_vs_eta", "trials": 48}))[
                "results"
            ]

        seconds, results = timed(study, 3)
    return seconds / (6 * 48), results


def studies(folder):
    spec = PresetSpec(preset="risk_vs_eta").expand()
    ours, tallies = timed(lambda: run_chunk(spec.model_dump_json(), Chunk(2, 0, 5, 0)))
    with threadpool_limits(1):
        theirs, losses = timed(
            lambda: [literal_trial(spec, spec.cells()[2], t) for t in range(5)], 3
        )
    np.testing.assert_allclose(
        [tally.mean for tally in tallies], np.mean(losses, axis=0), rtol=1e-6
    )
    report(
        "per trial of the paper's study, one core", "a dense, literal loop", ours / 5, theirs / 5, 4
    )
    (one, expected), (two, results) = seconds_per_trial(folder, 1), seconds_per_trial(folder, 2)
    assert results == expected
    report("the same through the service, two workers", "one worker", two, one, 1.7)


def main():
    print(hardware())
    table("work (n × p)", "peer", "widecov, ms", "peer, ms", "speed-up", "target")
    ratio, floor = in_process()
    with tempfile.TemporaryDirectory() as folder:
        with Server(folder) as server, Server(folder, command=["benchmarks.peer_service"]) as peer:
            over_http(server, peer)
        studies(folder)
        with Server(folder) as server:
            newer_methods(server)
    print(
        f"\nThe first row takes {ratio:.1f} times its limit of {1e3 * floor:.0f} ms: two symmetric "
        f"products that each write a p × p matrix from the data ({verdict(ratio, most=1.5)})."
    )


if __name__ == "__main__":
    main()
