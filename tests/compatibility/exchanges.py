"""Requests that a released version answered: every method, format and error code.

Add to these freely. A case that has been recorded must stay as it is.
"""

import gzip
import http.client
import io
import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pandas as pd
import psutil
import pyarrow as pa

from tests.support.data import ar1, gaussian, npy, npz
from tests.support.files import BODIES, FRAME, VALUES, form
from tests.support.server import Server, bearer, eventually, free_port

DATA, POINTS = np.round(gaussian(10, 11), 3) + 2, np.round(gaussian(2, 11, seed=1), 3)
METHODS = (
    *("cholesky", "auto", "spectral", "cross_validated", "factor", "ledoit_wolf", "oas", "qis"),
    *("nonlinear_shrinkage", "banded_precision", "banded_covariance", "oracle", "fsopt"),
)
LINEAR_OUTPUTS = "variances,eigenvalues,factors,mahalanobis,log_likelihood,solution"
DENSE_OUTPUTS = "covariance,precision,correlation,partial_correlation"
NEWER_OUTPUTS = "p_value,whitened,filled,product,links,components"
STUDY = {
    "p": 6,
    "n": [4, 8],
    "population": {"kind": "ar1", "rho": 0.5},
    "methods": ["oracle", "cholesky", {"method": "banded_precision", "bandwidth": 1}],
    "losses": ["stein", "frobenius"],
    "trials": 3,
}
SMALL = npy(VALUES)
TALL = np.round(gaussian(24, 5, seed=2), 3) + 5
COMPLEX = TALL[:12] + 1j * TALL[12:]
COUNTS = np.round(np.exp(TALL - 3))
STACK = TALL.reshape(3, 8, 5)
# Dated rows of five variables, beside a factor and a numeric covariate.
PANEL = pd.DataFrame(TALL, pd.date_range("2024-01-01", periods=24, name="day"), list("abcde"))
PANEL = PANEL.assign(site=["north", "south"] * 12, age=np.round(gaussian(24, 1, seed=3), 2) + 40)
PANEL_CSV = PANEL.to_csv().encode()
FIELDS_ONLY = "fields of "
HEADERS = (
    *("content-type", "retry-after", "www-authenticate", "vary", "x-content-type-options"),
    *("x-widecov-output", "x-widecov-shape", "x-widecov-complex", "x-widecov-version"),
)


def as_lists(array):
    """An array as JSON values, with a complex one split as the service splits it."""
    if np.iscomplexobj(array):
        return {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return array.tolist()


def content_of(reply):
    """Any reply's body as JSON values."""
    kind, body = reply.headers.get("content-type", ""), reply.content
    if "json" in kind and body:
        return reply.json()
    if "npz" in kind:
        arrays = dict(np.load(io.BytesIO(body)))
        if "layout" in arrays:  # a model's archive, whose contents saved_models.py covers
            return {"format": json.loads(arrays["layout"].tobytes())["format"]}
        summary = json.loads(arrays.pop("summary").tobytes())
        return {"summary": summary, **{name: as_lists(array) for name, array in arrays.items()}}
    if "npy" in kind:
        return as_lists(np.load(io.BytesIO(body)))
    if "octet-stream" in kind:
        return np.frombuffer(body).tolist()
    if "arrow" in kind:
        return pa.ipc.open_stream(body).read_all().to_pydict()
    if "csv" in kind:
        frame = pd.read_csv(io.BytesIO(body))
        return json.loads(frame.to_json(orient="split", double_precision=15))
    return None


def observed(reply):
    headers = {name: reply.headers[name] for name in HEADERS if name in reply.headers}
    return {"status": reply.status_code, "headers": headers, "body": content_of(reply)}


def estimates(server):
    everything = npz(data=DATA, truth=ar1(11), points=POINTS, rhs=POINTS)
    for method in METHODS:
        yield method, server.estimate(everything, method=method, outputs=LINEAR_OUTPUTS)
        options = {"method": method, "standardize": True, "center": False, "outputs": DENSE_OUTPUTS}
        yield f"{method}, dense", server.estimate(npz(data=VALUES, truth=ar1(4)), **options)
    for name, body in BODIES.items():
        yield f"{name} in", server.estimate(*body)
    yield "gzip in", server.estimate(gzip.compress(SMALL))
    yield "raw in", server.estimate(VALUES.astype("f4").tobytes(), shape="9,4", dtype="float32")
    for name in ("json", "npz", "npy", "raw", "csv", "arrow"):
        for output in ("precision", "variances"):
            reply = server.estimate(*BODIES["csv"], format=name, outputs=output)
            yield f"{output} as {name}", reply
    gappy = FRAME.mask(np.eye(9, 4, 2, dtype=bool)).to_csv(index=False, na_rep="gap").encode()
    for policy in ("drop_samples", "drop_variables", "mean"):
        yield f"missing={policy}", server.estimate(gappy, missing=policy, na_values="gap")
    for options in (
        {"method": "factor", "rank": 1},
        {"method": "spectral", "loss": "frobenius"},
        {"method": "banded_covariance", "bandwidth": 2},
        {"layout": "variables_by_samples", "outputs": "variances"},
        {"exclude": "2", "variables": "a,b,c,d"},
    ):
        yield str(options), server.estimate(SMALL, **options)
    yield "degenerate", server.estimate(npy(np.array([[1, 2, 5, 3], [1, 2, 5, 3], [2, 7, 5, 1.0]])))


def later_methods_and_treatments(server):
    """A name that starts with FIELDS_ONLY rests on `blend`, whose numbers may improve."""
    everything = npz(data=DATA, truth=ar1(11), points=POINTS, rhs=POINTS)
    outputs = f"{LINEAR_OUTPUTS},{DENSE_OUTPUTS}"
    yield FIELDS_ONLY + "blend", server.estimate(everything, method="blend", outputs=outputs)
    yield FIELDS_ONLY + "blend replaced", server.estimate(npy(DATA[:3]), method="blend")
    for options in ({}, {"penalty": 0.3}):
        reply = server.estimate(everything, method="graphical_lasso", outputs=outputs, **options)
        yield f"graphical_lasso {options}", reply
    heavy = DATA * np.linspace(0.5, 2.5, 10)[:, None]
    gappy = npy(np.where(np.eye(10, 11, 2), np.nan, DATA))
    for method in ("oas", "auto", "cross_validated"):
        for body, options in (
            (npy(heavy), {"robust": True}),
            (npy(heavy), {"robust": True, "standardize": True, "half_life": 8}),
            (npz(data=DATA, sample_weights=np.arange(10.0)), {}),
            (npy(DATA), {"ddof": 3}),
            (npy(DATA), {"ddof": 0, "half_life": 8}),
            (gappy, {"missing": "mean", "half_life": 8}),
        ):
            reply = server.estimate(body, method=method, outputs="covariance", **options)
            yield f"{method} {options}", reply
    for transform in ("returns", "log_returns", "differences"):
        yield transform, server.estimate(npy(DATA + 9), transform=transform, outputs="variances")
    yield "weights by name", server.estimate(npy(DATA + 9), method="oas", sample_weights="3")
    yield "include", server.estimate(*BODIES["csv"], include="1,3")
    residuals = np.vstack([half - half.mean(axis=0) for half in np.split(DATA, 2)])
    yield "residuals", server.estimate(npy(residuals), ddof=2, outputs="covariance")
    yield FIELDS_ONLY + "impute", server.estimate(gappy, method="oas", missing="impute")
    for body, options in (
        (npy(DATA), {"validation": "forward"}),
        (npy(heavy), {"robust": True, "standardize": True, "half_life": 8}),
        (gappy, {"missing": "mean"}),
    ):
        params = {"methods": "oas,factor", **options}
        yield f"compare {options}", server.http.post("/v1/compare", content=body, params=params)


def models(server):
    post, get = server.http.post, server.http.get
    created = post("/v1/models?method=oas", content=npy(DATA), headers={"Prefer": "wait=120"})
    path = created.headers.get("location", "/absent")
    yield "new model", created
    yield "model", get(path)
    yield "models", get("/v1/models")
    yield "model's outputs", get(path + "/outputs")
    yield "model applied", post(path + "/outputs", content=npz(points=POINTS, rhs=POINTS))
    yield "model applied to bare rows", post(path + "/outputs", content=npy(POINTS))
    yield "model's overview", get(path + "/overview")
    yield "model deleted", server.http.delete(path)


def other_routes(server):
    post, get = server.http.post, server.http.get
    yield "loss", post("/v1/loss", content=npz(estimate=ar1(4, 0.2), truth=ar1(4)))
    arrays = npz(data=DATA, truth=ar1(11))
    yield "compare", post("/v1/compare?methods=auto,qis,cholesky", content=arrays)
    yield "methods", get("/v1/methods")
    yield "healthz", get("/healthz")
    yield "readyz", get("/readyz")
    server.finished(path := server.submit(STUDY))
    yield "job", get(path)
    yield "job as csv", get(path, params={"format": "csv"})
    yield "plot", get(path + "/plot")
    yield "jobs", get("/v1/simulations")
    yield "cancel", post(path + "/cancel")
    yield "delete", server.http.delete(path)


def refusals(server):
    post, estimate = server.http.post, server.estimate
    indefinite = np.diag([1, 1, 1, -1.0])
    replies = [
        estimate(SMALL[:-3]),
        estimate(b'{"data": [[1, 2]'),
        estimate(b'{"data": [[1, 2], [3]]}'),
        estimate(b""),
        server.http.get("/v1/simulations/absent"),
        server.http.get("/v1/estimate"),
        post("/v1/estimate", content=SMALL, headers={"Accept": "image/png"}),
        estimate(SMALL, format="npy", outputs="covariance,precision"),
        estimate(b"[" * 99 + b"]" * 99),
        estimate(*form(**{f"part{index}": b"1" for index in range(65)})),
        estimate(npy(np.arange(30_003.0).reshape(3, -1))),
        post("/v1/simulations", json=STUDY | {"p": 10**6}),
        estimate(SMALL, "image/png"),
        estimate(SMALL, method="magic"),
        post("/v1/simulations", json=STUDY | {"n": 1}),
        estimate(SMALL, outputs="solution"),
        estimate(npz(data=VALUES, other=VALUES)),
        estimate(SMALL, method="oracle"),
        estimate(b"a;b\n1,234;2,345\n3,456;1,111\n"),
        estimate(b"some,words\nand,more\n"),
        estimate(b"a,b\n1,2\n3,x\n5,1\n"),
        estimate(npy(VALUES + 1j)),
        estimate(npy(VALUES[None])),
        estimate(*form(data=BODIES["csv"][0], points=b"w,x,y,z\n1,5,2,3\n")),
        estimate(b"[[1, null], [3, 4]]"),
        estimate(b"[[1, 1e999], [3, 4]]"),
        estimate(npy(VALUES * 1e200)),
        estimate(npy(VALUES[:1])),
        estimate(npy(np.ones((3, 3)))),
        estimate(npz(data=VALUES, truth=np.tril(ar1(4)))),
        estimate(npz(data=VALUES, truth=indefinite)),
        estimate(npz(data=VALUES, truth=ar1(4) * 1e-308), method="fsopt"),
    ]
    server.submit(STUDY, headers=(key := {"Idempotency-Key": "used"}))
    replies.append(post("/v1/simulations", json=STUDY | {"seed": 1}, headers=key))
    replies.append(estimate(npz(data=VALUES, sample_weights=-np.ones(9))))
    replies.append(estimate(SMALL, transform="log_returns"))
    failed = post("/v1/models?method=factor&rank=9", content=SMALL).headers.get("location", "")
    replies.append(server.http.get(failed + "/outputs"))
    replies.append(estimate(npy(VALUES.astype(str))))
    return ((f"refusal {number}", reply) for number, reply in enumerate(replies))


def newer_outputs_and_options(server):
    def estimate(data, outputs="covariance", **options):
        return server.estimate(data, outputs=outputs, **{"method": "oas"} | options)

    rows = npz(data=TALL[2:], points=TALL[:2], rhs=TALL[:2])
    for method in ("cholesky", "oas", "factor", "banded_precision"):
        yield f"newer outputs of {method}", estimate(rows, NEWER_OUTPUTS, method=method, top=2)
    reply = estimate(rows, NEWER_OUTPUTS, method="blend", top=2)
    yield FIELDS_ONLY + "blend's newer outputs", reply
    yield "subset", estimate(rows, "precision,solution,links,components", subset="4,1,2", top=2)
    yield "links as csv", estimate(BODIES["csv"][0], "links", format="csv", top=3)
    gappy = npz(data=TALL[2:], points=np.where(np.eye(2, 5), np.nan, TALL[:2]))
    yield "points with gaps", estimate(gappy, "filled,mahalanobis,log_likelihood,p_value")

    for target in ("identity", "diagonal", "constant_correlation", "single_index"):
        yield f"target={target}", estimate(npy(TALL), method="ledoit_wolf", target=target)
    yield "ebic", estimate(npy(TALL), method="graphical_lasso", select="ebic", gamma=0.25)
    counts = npz(data=COUNTS[2:], points=COUNTS[:2])
    for transform in ("log", "clr"):
        options = {"transform": transform, "pseudocount": 0.5}
        yield transform, estimate(counts, "covariance,mahalanobis,filled", **options)
    yield "periods", estimate(rows, "covariance,mahalanobis,solution", periods=252)
    matrix = npz(data=np.cov(DATA, rowvar=False), points=POINTS)
    options = {"input": "covariance", "n_samples": 10}
    yield "input=covariance", estimate(matrix, "variances,mahalanobis", method="qis", **options)
    yield "log of zero", estimate(npy(COUNTS - COUNTS.min()), transform="log")

    body, kind = form(data=PANEL_CSV, points=PANEL[:2].to_csv().encode())
    options = {"content_type": kind, "covariates": "site,age"}
    yield "covariates by name", estimate(body, "covariance,mahalanobis", **options)
    codes = np.arange(24.0)[:, None] % 3
    arrays = npz(data=TALL, covariates=codes, points=TALL[:2], point_covariates=codes[:2])
    yield "covariates as arrays", estimate(arrays, "covariance,mahalanobis", categorical="1")


def complex_data(server):
    rows = npz(data=COMPLEX[2:], points=COMPLEX[:2], rhs=COMPLEX[:2])
    outputs = f"covariance,precision,eigenvalues,log_likelihood,solution,{NEWER_OUTPUTS}"
    for method in ("cholesky", "oas", "qis", "banded_precision", "blend"):
        name = FIELDS_ONLY * (method == "blend") + f"complex {method}"
        yield name, server.estimate(rows, method=method, outputs=outputs, top=2)
    options = {"method": "oas", "outputs": "covariance"}
    for name in ("npz", "npy", "raw"):
        yield f"complex as {name}", server.estimate(npy(COMPLEX), format=name, **options)
    body = {"data": as_lists(COMPLEX), **options}
    yield "complex json in", server.http.post("/v1/estimate", json=body)
    text = pd.DataFrame(COMPLEX, columns=list("abcde")).to_csv(index=False).encode()
    yield "complex csv in", server.estimate(text, **options)
    raw = {"shape": "12,5", "dtype": "complex128"}
    yield "complex raw in", server.estimate(COMPLEX.tobytes(), **raw, **options)
    yield "complex compare", server.http.post("/v1/compare?methods=oas,qis", content=npy(COMPLEX))
    yield "complex refused", server.estimate(npy(COMPLEX), method="graphical_lasso")


def batches(server):
    def batch(body, **options):
        params = {"method": "oas", "outputs": "variances"} | options
        return server.http.post("/v1/batch", content=body, params=params)

    arrays = npz(data=STACK, truth=ar1(5), points=STACK[:, :2] + 1, rhs=TALL[:1])
    for method in ("cholesky", "oas", "factor", "blend"):
        name = FIELDS_ONLY * (method == "blend") + f"stack by {method}"
        yield name, batch(arrays, method=method, outputs="precision,mahalanobis,solution")
    for name in ("npz", "npy", "raw"):
        yield f"stack as {name}", batch(npy(STACK), format=name)
    yield "stack on its side", batch(npy(STACK.mT), layout="variables_by_samples")
    yield "complex stack", batch(npy(COMPLEX.reshape(2, 6, 5)), outputs="covariance")
    failing = npy(STACK * np.array([1, 0, 1])[:, None, None])
    for name in ("json", "npz"):
        yield f"a problem fails, as {name}", batch(failing, format=name)
    options = {"window": 12, "step": 5, "transform": "returns", "half_life": 6}
    yield "windows", batch(PANEL_CSV, exclude="site,age", **options)
    yield "groups", batch(PANEL_CSV, by="site", covariates="age", outputs="links", top=2)
    yield "windows within groups", batch(PANEL_CSV, by="site", window=10, step=2, exclude="age")
    yield "batch refused", batch(npy(TALL))


def named_models(server):
    get, path = server.http.get, "/v1/models/desk-a"

    def put(data, path=path, **options):
        headers, params = {"Prefer": "wait=120"}, {"method": "oas"} | options
        return server.http.put(path, content=npy(data), headers=headers, params=params)

    yield "name fitted", (first := put(TALL[:12]))
    yield "name refitted", put(TALL[12:])
    yield "name's failed refit", put(TALL, method="factor", rank=9)
    yield "name", get(path)
    yield "name scored", server.http.post(path + "/outputs?outputs=p_value", content=npy(TALL[:2]))
    yield "names listed", get("/v1/models", params={"limit": 1})
    yield "name's archive", get(path + "/archive")
    yield "model_replaced", get(f"/v1/models/{first.json()['fit_id']}/outputs")
    yield "invalid_name", put(TALL, "/v1/models/-desk")
    yield "precondition_failed", server.http.delete(path, headers={"If-Match": '"another"'})
    yield "name deleted", server.http.delete(path)
    yield "name once deleted", get(path)


def models_of_two_keys(server):
    """Leaves each key a model of the same name, for `refusals_under_limits` to find merged."""
    for key in ("first", "second"):
        headers = {"Prefer": "wait=120", **bearer(key)}
        server.http.put("/v1/models/shared", content=SMALL, headers=headers).raise_for_status()
    # The server's limit allows this fit, but not the further ones that `p_value` needs.
    path = server.fit(npy(TALL), bearer("first"), method="auto")
    asked = {"outputs": "p_value", "points": TALL[:1].tolist()}
    yield "refit_needed", server.http.post(path + "/outputs", json=asked, headers=bearer("first"))


def refusals_under_limits(server):
    yield "unauthorized", server.http.get("/v1/methods")
    yield "name_clash", server.http.get("/v1/models/shared", headers=bearer("first"))
    server.http.headers["Authorization"] = "Bearer key"
    yield "body_too_large", server.estimate(bytes(2**22 + 1))
    yield "too_much_work", server.estimate(SMALL, method="auto")
    yield "memory_limit", server.estimate(npy(gaussian(3, 900)))
    yield "not_ready", server.http.get("/readyz")
    with ThreadPoolExecutor(1) as pool:
        doomed = pool.submit(server.http.put, "/v1/models/doomed", content=SMALL)
        eventually(lambda: server.http.delete("/v1/models/doomed").is_success)
        yield "model_deleted", doomed.result()
    waiting = server.http.post("/v1/models", content=SMALL, headers={"Prefer": "wait=0"})
    yield "model_not_ready", server.http.get(waiting.headers.get("location", "") + "/outputs")
    server.http.delete(waiting.headers.get("location", "/outputs"))
    path = server.submit(STUDY)
    yield "model_quota", server.http.post("/v1/models", content=npy(gaussian(90, 90)))
    yield "queue_full", server.http.post("/v1/simulations", json=STUDY)

    head = b"POST /v1/estimate HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer key\r\n"
    uploads = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(2)]
    for upload in uploads:
        upload.sendall(head + b"Content-Length: %d\r\n\r\n" % 2**22)
    eventually(lambda: "reserved_bytes 1.048576e+07" in server.http.get("/metrics").text)
    yield "busy", server.estimate(npy(gaussian(3, 200)))
    for upload in uploads:
        upload.close()
    yield "incomplete_body", _cut_short(server)

    limits = server.process.rlimit(psutil.RLIMIT_FSIZE)
    server.process.rlimit(psutil.RLIMIT_FSIZE, (1, limits[1]))
    yield "storage_unavailable", server.http.delete(path)
    server.process.rlimit(psutil.RLIMIT_FSIZE, limits)
    yield "shutting_down", _cut_short(server, then=server.popen.terminate)


def _cut_short(server, then=lambda: None):
    headers = {"Content-Length": "99", "Authorization": "Bearer key"}
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
    connection.request("POST", "/v1/estimate", b"1", headers)
    time.sleep(0.3)
    then()
    reply = connection.getresponse()
    try:
        return httpx.Response(reply.status, headers=reply.getheaders(), content=reply.read())
    finally:
        connection.close()


def replies(folder):
    """What the widecov on the path answers to each case, by the case's name."""
    found = {}
    with Server(folder / "plain") as server:
        for cases in (
            *(estimates, later_methods_and_treatments, models, other_routes, refusals),
            *(newer_outputs_and_options, complex_data, batches, named_models),
        ):
            found |= {name: observed(reply) for name, reply in cases(server)}
    with Server(folder / "tight", api_keys="first,second", max_request_operations=1.8e9) as server:
        found |= {name: observed(reply) for name, reply in models_of_two_keys(server)}
    (owners := folder / "owners").write_text("desk first\ndesk second\n")
    limits = {"max_body_bytes": 2**22, "memory_budget_bytes": 12 * 2**20, "max_queued_jobs": 1}
    limits |= {"max_request_operations": 1e9, "admission_wait_seconds": 0.1, "stall_seconds": 4}
    limits |= {"shutdown_seconds": 1, "max_model_bytes": 50_000, "api_keys_file": owners}
    nowhere = f"tcp://127.0.0.1:{free_port()}"
    with Server(folder / "tight", api_keys="key", dask_scheduler=nowhere, **limits) as server:
        found |= {name: observed(reply) for name, reply in refusals_under_limits(server)}
    return found
