"""Each refusal has the right status and code, and names the place and the remedy."""

import json
import pickle

import numpy as np
import pytest

from tests.support.data import ar1, gaussian, npy, npz
from tests.support.files import form
from tests.support.server import refused

DATA = gaussian(4, 3)
GOOD = npy(DATA)
INDEFINITE = np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1]])


def as_json(**document):
    return json.dumps(document).encode()


BODIES = [
    (b'{"data": [[1, 2], [3], [4, 5]]}', 400, "ragged_rows", "row 2"),
    (b'{"data": [[1, 2], [3, 4, 5], [6]]}', 400, "ragged_rows", "row 2"),
    (b'{"data": [[1, 2], [3, NaN]]}', 422, "missing_values", "row 2, column 2"),
    (b'{"data": [[1, null], [3, 4]]}', 422, "missing_values", "missing="),
    (b'{"data": [[1, 2], [-Infinity, 4]]}', 422, "non_finite", "row 2, column 1"),
    (b'{"data": [[1, 2], [1e999, 4]]}', 422, "non_finite", "row 2, column 1"),
    (b'{"data": [[1, 2], [%s, 4]]}' % (b"9" * 400), 422, "non_finite", "row 2, column 1"),
    (b'{"data": [[1, "2"], [3, 4]]}', 422, "not_a_number", "row 1, column 2"),
    (b'{"data": [[1, 2], [true, 4]]}', 422, "not_a_number", "row 2, column 1"),
    (b'{"data": [[1, [2]], [3, 4]]}', 422, "not_a_number", "row 1, column 2"),
    (b'{"data": [[1, 2, 3]]}', 422, "too_few_samples", "layout"),
    (b'{"data": [1, 2, 3]}', 422, "invalid_shape", "one row for each sample"),
    (b'{"data": []}', 422, "invalid_shape", "empty"),
    (b'{"data": [[], []]}', 422, "invalid_shape", "(2, 0)"),
    (b'{"data": [[1, 2], [3, 4]', 400, "invalid_json", "truncated"),
    (b'{"data": [[1, 2], [3, 4],]}', 400, "invalid_json", "line 1, column 2"),
    (b'{"data": [[1], [2]], "data": [[3], [5]]}', 400, "invalid_json", "twice"),
    (b'{"data": [[1], [2]], "variables": ["\\ud800"]}', 400, "invalid_json", "character"),
    (b'{"data": [[1], [2]], "variables": ["\xe9"]}', 400, "invalid_json", "`encoding`"),
    (b'// mine\n{"data": [[1], [2]]}', 400, "invalid_json", "line 1"),
    (b'{"method": "qis"}', 422, "missing_array", "`data`"),
    (as_json(data=DATA.tolist(), variables=["a"]), 422, "invalid_option", "1 names for 3"),
    (as_json(data=DATA.tolist(), bandwidth=True), 422, "invalid_option", "`bandwidth`"),
    (as_json(data=DATA.tolist(), metod="qis"), 422, "invalid_option", "Did you mean `method`"),
    (b"", 400, "empty_body", "--data-binary"),
    (b"a,b\n1,2\n3,x\n5,1\n", 422, "not_a_number", "row 3, column 2 ('b')"),
    (b"a,b\n1,2\n\n3,\n5,1\n", 422, "missing_values", "row 4, column 2 ('b')"),
    (b"1,2\n3,inf\n5,1\n", 422, "non_finite", "row 2, column 2"),
    (GOOD[:-5], 400, "unreadable_body", "truncated"),
    (GOOD[:20], 400, "unreadable_body", "truncated"),
    (GOOD + GOOD, 400, "unreadable_body", "extra bytes"),
    (npz(data=DATA)[:-30], 400, "unreadable_body", "truncated"),
    (DATA.tobytes(), 400, "unreadable_body", "shape=n,p"),
    (npy(DATA.astype(str)), 422, "invalid_dtype", "real or complex"),
    (npy(DATA.astype(object)), 422, "invalid_dtype", "object"),
    (npy(DATA.astype(bytes)), 422, "invalid_dtype", "astype(float)"),
    (npy(DATA[None]), 422, "invalid_shape", "(1, 4, 3)"),
    (npy(DATA * 1e200), 422, "out_of_range", "Change the units"),
    (npy(DATA * 1e-200), 422, "out_of_range", "column 1"),
    (npz(data=DATA, truht=ar1(3)), 422, "unknown_array", "'truht'"),
    (npz(data=DATA, truth=ar1(4)), 422, "invalid_shape", "each of the 3 variables"),
    (npz(data=DATA, truth=DATA), 422, "invalid_shape", "3 × 3"),
    (npz(data=DATA, truth=INDEFINITE), 422, "not_positive_definite", "negative eigenvalue"),
    (npz(data=DATA, truth=np.ones((3, 3))), 422, "not_positive_definite", "full rank"),
    (npz(data=DATA, truth=np.tril(ar1(3))), 422, "not_symmetric", "row 1, column 2"),
    (npz(data=DATA, truth=ar1(3) * np.nan), 422, "missing_values", "`truth`"),
    (npz(data=DATA, truth=ar1(3) * 1e300), 422, "out_of_range", "units"),
    (npz(data=DATA, points=np.ones((2, 5))), 422, "invalid_shape", "`points`"),
    (b"\xd0\xcf\x11\xe0" + bytes(99), 415, "unsupported_media_type", ".xlsx"),
]


@pytest.mark.parametrize(("body", "status", "code", "words"), BODIES, ids=range(len(BODIES)))
def test_bad_bodies(server, body, status, code, words):
    assert refused(server.estimate(body), status, words) == code


@pytest.mark.parametrize(
    ("query", "status", "code", "words"),
    [
        ("method=magic", 422, "invalid_option", "'ledoit_wolf'"),
        ("colour=red", 422, "invalid_option", "'colour'"),
        ("bandwidth=2", 422, "invalid_option", "`cholesky` does not use `bandwidth`"),
        ("method=qis&loss=stein", 422, "invalid_option", "spectral"),
        ("method=banded_precision&bandwidth=3", 422, "invalid_option", "below the 3"),
        ("method=factor&rank=-1", 422, "invalid_option", "`rank`"),
        ("method=factor&rank=3", 422, "invalid_option", "below the rank"),
        ("method=qis&method=oas", 422, "invalid_option", "twice"),
        ("center=perhaps", 422, "invalid_option", "`center`"),
        ("outputs=covariance,inverse", 422, "invalid_option", "'inverse'"),
        ("exclude=0", 422, "invalid_option", "counting from 1"),
        ("exclude=1,2,3", 422, "invalid_option", "nothing"),
        ("index=true", 422, "invalid_option", "no meaning for npy"),
        ("method=oracle", 422, "truth_required", "`truth`"),
        ("outputs=mahalanobis", 422, "missing_array", "`points`"),
        ("outputs=covariance,precision&format=npy", 406, "one_output_only", "npz"),
        ("outputs=factors&format=csv", 406, "one_output_only", "npz"),
        ("shape=4,3", 400, "unreadable_body", "96 bytes"),
    ],
)
def test_bad_options(server, query, status, code, words):
    assert refused(server.http.post(f"/v1/estimate?{query}", content=GOOD), status, words) == code


def test_the_query_and_the_body_must_agree(server):
    body = as_json(data=DATA.tolist(), method="qis")
    assert server.estimate(body, method="qis").is_success
    assert refused(server.estimate(body, method="oas"), 422, "twice") == "invalid_option"


def test_a_result_that_overflows(server):
    reply = server.estimate(npz(data=DATA, points=DATA * 1e300), outputs="mahalanobis")
    assert refused(reply, 422, "`mahalanobis` overflows") == "out_of_range"


def test_types_and_routes(server):
    refused(server.estimate(GOOD, "image/png"), 415, "application/x-npy")
    for header, status in (("Accept", 406), ("Content-Encoding", 415)):
        refused(server.http.post("/v1/estimate", content=GOOD, headers={header: "a/b"}), status)
    body, content_type = form(data=GOOD)
    refused(server.estimate(body[:-12], content_type), 400, "truncated")
    refused(server.estimate(*form(file=GOOD)), 422, "'file'")
    assert refused(server.http.get("/v1/nothing"), 404) == "not_found"
    assert refused(server.http.get("/v1/estimate"), 405) == "method_not_allowed"


def test_a_refusal_stays_short_and_does_not_echo_the_data(server):
    data = np.full((300, 300), 0.123456789)
    data[::2] = np.nan
    names = ["n" * 5000 + str(index) for index in range(300)]
    for extra in ({"variables": names}, {"method": data.tolist()}, {"x" * 9000: 1}):
        reply = server.estimate(as_json(data=data.tolist(), **extra))
        refused(reply, 422)
        assert "123456789" not in reply.text


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(server, tmp_path):
    trap = Trap(tmp_path / "sprung")
    array = np.array([[trap, trap], [trap, trap]])
    for body in (npy(array), npz(data=array), pickle.dumps(array)):
        for content_type in (None, "application/x-npy", "application/x-npz"):
            assert server.estimate(body, content_type).is_client_error
    assert not trap.path.exists()


def test_an_array_in_the_query_is_told_where_it_goes(server):
    body = "1,2\n4,1\n2,7\n"
    assert refused(server.estimate(body, rhs="ones"), 422, "send it as a part of a form")
    assert refused(server.http.post("/v1/models?rhs=ones", content=body), 422, "a stored model")
