import gzip
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.stats import multivariate_normal

from tests.support import literal
from tests.support.data import ALL_BUT_EFFECTS, ar1, assert_close, gaussian, npy, npz
from tests.support.files import BODIES, FRAME, NAMES, VALUES, form
from tests.support.server import ok, refused, warnings_of
from widecov.api.contract import schemas
from widecov.core.estimators import METHODS
from widecov.vocabulary.outputs import OUTPUTS

DATA, TRUTH, POINTS = gaussian(12, 16) + 2, ar1(16), gaussian(3, 16, seed=1)
EXPECTED = literal.cholesky(*literal.centred(VALUES, True))


def test_the_default_reply(server):
    reply = ok(server.http.post("/v1/estimate", json={"data": DATA.tolist()}))
    expected = literal.cholesky(*literal.centred(DATA, True))
    assert_close(reply.pop("covariance"), expected)
    assert_close(reply.pop("precision"), np.linalg.inv(expected))
    assert_close(reply.pop("mean"), DATA.mean(axis=0))
    assert reply.pop("parameters")["beta"] == 1 / (16 + 11 - 2 * 11 + 1)
    assert reply.pop("diagnostics") == {
        "rank": 11,
        "log_det": pytest.approx(np.linalg.slogdet(expected)[1]),
        "trace": pytest.approx(np.trace(expected)),
        "condition_number": pytest.approx(np.linalg.cond(expected), rel=0.5),
    }
    sizes = {"n_samples": 12, "n_variables": 16}
    assert [warning["code"] for warning in reply.pop("warnings")] == ["runs_low"]
    applied = {"standardize": False, "robust": False, "transform": "none", "effective_samples": 12}
    assert reply == {"method": "cholesky", **sizes, "variables": None, **applied}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("standardize", [False, True])
def test_every_output(server, method, standardize):
    body = npz(data=DATA, truth=TRUTH, points=POINTS, rhs=POINTS)
    options = {"method": method, "standardize": standardize, "outputs": ",".join(ALL_BUT_EFFECTS)}
    reply = ok(server.estimate(body, **options))
    schemas.Estimate.model_validate(reply)
    covariance, mean = np.array(reply["covariance"]), DATA.mean(axis=0)
    precision, deviations = np.linalg.inv(covariance), POINTS - mean
    scale, inverse_scale = np.sqrt(np.diag(covariance)), np.sqrt(np.diag(precision))
    expected = {
        "precision": precision,
        "correlation": covariance / np.outer(scale, scale),
        "partial_correlation": 2 * np.eye(16) - precision / np.outer(inverse_scale, inverse_scale),
        "variances": scale**2,
        "eigenvalues": np.linalg.eigvalsh(covariance)[::-1],
        "mahalanobis": np.diag(deviations @ precision @ deviations.T),
        "log_likelihood": multivariate_normal(mean, covariance).logpdf(POINTS),
        "solution": POINTS @ precision,
    }
    for name, value in expected.items():
        assert_close(reply[name], value)
        assert not OUTPUTS[name].dense or reply[name] == np.transpose(reply[name]).tolist()
    assert_close(literal.from_factors(reply["factors"]), covariance)
    assert reply["losses"] == pytest.approx(literal.losses(covariance, TRUTH))

    archive = np.load(io.BytesIO(server.estimate(body, format="npz", **options).content))
    for name in set(archive) - {"summary"}:  # JSON numbers round-trip exactly
        output, _, part = name.partition(".")
        assert archive[name].tolist() == (reply[output][part] if part else reply[output])
    summary = json.loads(archive["summary"].tobytes())
    assert summary == {key: value for key, value in reply.items() if key not in OUTPUTS}


@pytest.mark.parametrize("name", BODIES)
def test_every_format_in(server, name):
    body, content_type = BODIES[name]
    replies = [server.estimate(body, content_type)]
    headers = {"Content-Type": content_type, "Content-Encoding": "gzip"}
    replies.append(server.http.post("/v1/estimate", content=gzip.compress(body), headers=headers))
    if name != "multipart":
        for unknown in (None, "application/x-www-form-urlencoded", "application/octet-stream"):
            replies.append(server.estimate(body, unknown))
        replies.append(server.estimate(gzip.compress(body)))
        replies.append(server.http.post("/v1/estimate", files={"data": ("f", body, content_type)}))
    for reply in map(ok, replies):
        assert_close(reply["covariance"], EXPECTED, 1e-12)
        assert reply["variables"] in (None, NAMES)


@pytest.mark.parametrize("dtype", ["float64", "float32", "int16"])
def test_raw_bytes_in(server, dtype):
    data = VALUES.astype(dtype)
    expected = ok(server.estimate(npy(data), outputs="covariance"))
    options = {"shape": "9,4", "dtype": dtype}
    raw = server.estimate(
        data.tobytes(), "application/octet-stream", outputs="covariance", **options
    )
    assert ok(raw) == expected
    parts = form(data=data.tobytes(), rhs=data[:2].tobytes())
    solution = ok(server.estimate(*parts, outputs="solution", **options))["solution"]
    assert_close(solution, data[:2] @ np.linalg.inv(expected["covariance"]))


READERS = {
    "npy": ("application/x-npy", lambda body: np.load(io.BytesIO(body))),
    "raw": ("application/octet-stream", np.frombuffer),
    "csv": ("text/csv", lambda body: np.loadtxt(io.BytesIO(body), delimiter=",")),
    "arrow": ("application/vnd.apache.arrow.stream", lambda b: pa.ipc.open_stream(b).read_pandas()),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("output", ["precision", "variances", "solution"])
def test_formats_that_hold_one_output(server, name, output):
    media_type, read = READERS[name]
    body = npz(data=np.vstack([DATA, DATA[:1]]), **{"rhs": POINTS} if output == "solution" else {})
    expected = np.array(ok(server.estimate(body, outputs=output))[output])
    accept = {"Accept": f"application/json;q=0.5, {media_type}"}
    reply = server.http.post(
        "/v1/estimate", content=body, params={"outputs": output}, headers=accept
    )
    assert reply.content == server.estimate(body, outputs=output, format=name).content
    assert reply.headers["content-type"].startswith(media_type)
    assert reply.headers["x-widecov-shape"] == ",".join(map(str, expected.shape))
    codes = "rank_deficient,linked_samples,near_duplicate_samples,runs_low"
    assert reply.headers["x-widecov-warnings"] == codes
    assert np.ravel(read(reply.content)).tolist() == expected.ravel().tolist()


def test_names_in_csv_stay_text_and_come_back(server):
    names = ["=SUM(A1)", 'a,"b"\nc', "@x", "-é"]
    request = {"data": VALUES.tolist(), "variables": names}
    text = server.http.post("/v1/estimate?format=csv", json=request).content
    frame = pd.read_csv(io.BytesIO(text), index_col=0)
    assert list(frame.columns) == list(frame.index) == ["'=SUM(A1)", names[1], "'@x", "'-é"]
    again = server.estimate(*form(data=json.dumps(request).encode(), truth=text))
    assert ok(again)["losses"]["stein"] == pytest.approx(0, abs=1e-12)


def test_named_columns_are_matched_by_name(server):
    order, truth = [2, 0, 3, 1], pd.DataFrame(EXPECTED + 1e4 * np.eye(4), NAMES, NAMES)
    options = {"outputs": "mahalanobis,solution"}
    arrays = {"data": VALUES, "points": VALUES[:2], "rhs": VALUES[:1], "truth": truth}
    expected = ok(server.estimate(npz(**arrays), **options))
    parts = {
        "data": BODIES["csv"][0],
        "points": FRAME.iloc[:2, order].assign(extra=[0.5, 7]).to_csv(index=False).encode(),
        "rhs": FRAME.iloc[:1, order].to_json(orient="records").encode(),
        "truth": truth.iloc[::-1, order].to_csv().encode(),
    }
    reply = ok(server.estimate(*form(**parts), **options))
    assert all(reply[key] == expected[key] for key in ("mahalanobis", "solution", "losses"))
    assert any("'extra'" in warning["message"] for warning in reply["warnings"])
    parts["rhs"] = b"alpha,beta,gamma,delta\n1,5,2,3\n"
    assert refused(server.estimate(*form(**parts)), 422, "'béta'") == "unmatched_variables"


def test_points_are_read_knowing_the_names_in_data(server):
    points = np.outer(np.arange(9), [1, 0, 0, 0])  # a ramp, which alone would pass for an index
    names = np.array([7203, 6758, 9984, 1301])
    parts = {
        "points": pd.DataFrame(points, columns=names * 1.0)
        .iloc[:, [0, 3, 1, 2]]
        .to_csv(index=False)
        .encode(),
        "data": b"title\n" + pd.DataFrame(VALUES, columns=names).to_csv(index=False).encode(),
    }
    expected = ok(server.estimate(npz(data=VALUES, points=points), outputs="mahalanobis"))
    reply = ok(server.estimate(*form(**parts), outputs="mahalanobis", header=True, skip_rows=1))
    assert reply["mahalanobis"] == expected["mahalanobis"]


def test_a_marker_in_a_float32_table(server):
    frame = FRAME.astype("float32")
    frame.iloc[0, 0] = -99.99
    assert (
        ok(server.estimate(frame.to_parquet(), na_values=-99.99, missing="drop_samples"))[
            "n_samples"
        ]
        == 8
    )


def test_a_gene_table_on_its_side(server):
    body = FRAME.T.add_prefix("sample ", axis=1).rename_axis("gene").to_csv().encode()
    reply = ok(server.estimate(body, layout="variables_by_samples"))
    assert reply["variables"] == NAMES
    assert_close(reply["covariance"], EXPECTED)
    fewer = ok(server.estimate(body, layout="variables_by_samples", exclude="gamma,sample 3"))
    assert (fewer["n_samples"], fewer["variables"]) == (8, ["alpha", "béta", "delta"])


@pytest.mark.parametrize("exclude", ["béta", "2"])
def test_excluding_a_column_takes_its_text_and_its_points_with_it(server, exclude):
    frame = FRAME.astype(object)
    frame.iloc[3, 1] = "broken"
    body = form(data=frame.to_csv(index=False).encode(), points=npy(VALUES[:2]))
    assert refused(server.estimate(*body), 422, "row 5, column 2 ('béta')") == "not_a_number"
    kept = np.delete(VALUES, 1, axis=1)
    expected = ok(server.estimate(npz(data=kept, points=kept[:2]), outputs="mahalanobis"))
    reply = ok(server.estimate(*body, exclude=exclude, outputs="mahalanobis"))
    assert reply["mahalanobis"] == expected["mahalanobis"]


def test_options_mean_the_same_in_the_query_the_body_and_a_form(server):
    options = {
        "method": "banded_precision",
        "bandwidth": 2,
        "center": False,
        "outputs": "variances",
    }
    expected = ok(server.estimate(npy(DATA), **options))
    assert expected["parameters"] == {"bandwidth": 2}
    assert ok(server.http.post("/v1/estimate", json={"data": DATA.tolist(), **options})) == expected
    assert ok(server.http.post("/v1/estimate", files={"data": npy(DATA)}, data=options)) == expected


def test_loss(server):
    estimate = ar1(16, 0.3) * 2
    body = {"estimate": estimate.tolist(), "truth": TRUTH.tolist()}
    reply = ok(server.http.post("/v1/loss", json=body))
    assert reply["losses"] == pytest.approx(literal.losses(estimate, TRUTH))
    assert ok(server.http.post("/v1/loss", content=npz(estimate=estimate, truth=TRUTH))) == reply
    small = server.http.post("/v1/loss", json=body | {"truth": [[1]]})
    assert refused(small, 422, "16") == "invalid_shape"


def test_compare(server):
    data, total = gaussian(10, 16), 0
    for rows in np.array_split(np.arange(10), 5):
        train = np.delete(data, rows, axis=0)
        covariance = literal.qis(*literal.centred(train, True))
        total += multivariate_normal(train.mean(axis=0), covariance).logpdf(data[rows]).sum()
    methods = [
        "nonlinear_shrinkage",
        "cholesky",
        "qis",
        {"method": "banded_precision", "bandwidth": 1},
    ]
    body = {"data": data.tolist(), "truth": TRUTH.tolist(), "methods": methods}
    qis, banded, cholesky, failed = ok(server.http.post("/v1/compare", json=body))["results"]
    assert [row["rank"] for row in (qis, banded, cholesky, failed)] == [1, 2, 3, None]
    assert qis["log_likelihood"] > banded["log_likelihood"] > cholesky["log_likelihood"]
    assert banded["label"] == "banded_precision(bandwidth=1)"
    assert qis["log_likelihood"] == pytest.approx(total / data.size)
    assert qis["losses"] == pytest.approx(
        literal.losses(literal.qis(*literal.centred(data, True)), TRUTH)
    )
    assert "needs at least 9 samples" in failed["error"]


@pytest.mark.slow
def test_compare_runs_all_that_can_run_and_heeds_standardize(server):
    reply = ok(server.http.post("/v1/compare?standardize=true", content=npy(DATA)))
    schemas.Comparison.model_validate(reply)
    assert {row["method"] for row in reply["results"]} == set(METHODS) - {"oracle", "fsopt"}
    assert all(row["standardize"] and row["seconds"] > 0 for row in reply["results"])


def test_methods(server):
    reply = ok(server.http.get("/v1/methods"))
    methods = {method["name"]: method for method in reply["methods"]}
    assert (reply["default"], list(methods)) == ("cholesky", list(METHODS))
    assert "do not use it for portfolios" in methods["cholesky"]["best_for"]
    assert methods["spectral"]["parameters"][0]["choices"] == ["stein", "frobenius"]


def test_two_samples_get_ledoit_wolf_with_a_word_on_the_change(server):
    reply = ok(server.estimate(npy(DATA[:2]), method="ledoit_wolf"))
    assert "OAS" in warnings_of(reply)["shrinkage_replaced"]
