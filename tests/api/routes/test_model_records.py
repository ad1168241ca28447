"""A stored model says which files and options it was fitted from."""

import pandas as pd

from tests.support.data import ROOT, ar1, gaussian, npy
from tests.support.server import ok, warnings_of
from widecov.client import Client

DATA = npy(gaussian(12, 5))


def fit(server, files, headers=None, **options):
    reply = server.http.post("/v1/models", files=files, params=options, headers=headers)
    assert reply.status_code == 201, reply.text
    return reply.json()


def test_its_files_are_listed_and_its_options_are_in_the_whole_reply(server):
    files = {"data": ("Gène α.npy", DATA), "prior": (None, npy(ar1(5)))}
    options = {"method": "ledoit_wolf", "exclude": "2", "half_life": 5, "center": True}
    model = ok(server.http.get("/v1/models/" + fit(server, files, **options)["id"]))
    assert model["files"] == {"data": "Gène α.npy", "prior": None}
    assert model["options"] == {"method": "ledoit_wolf", "exclude": ["2"], "half_life": 5}
    listed = ok(server.http.get("/v1/models?limit=1"))["items"][0]
    assert listed["files"] == model["files"]
    assert "options" not in listed
    assert "options" not in fit(server, files, {"Prefer": "return=minimal"}, **options)


def test_only_an_array_that_is_a_file_has_a_name(server):
    assert ok(server.http.get(server.fit(DATA)))["files"] == {"data": None}
    with Client(server.url) as client:
        assert client.fit(gaussian(12, 5)).files == {"data": None}
        assert client.fit(ROOT / "examples" / "returns.csv").files == {"data": "returns.csv"}


def test_the_record_is_bounded(server):
    frame = pd.DataFrame(gaussian(3, 1000), list("abc")).add_prefix("patient ")
    files = {"data": ("x" * 1000, frame.to_csv()), "exclude": (None, ",".join(frame.columns[5:]))}
    model = fit(server, files, layout="variables_by_samples")
    assert model["files"] == {"data": "x" * 200}
    assert model["options"] == {"layout": "variables_by_samples", "exclude": None}
    assert model["unused_columns"] == [*frame.columns[5:105], *frame.columns[-100:]]


def test_a_repeated_request_is_known_whatever_its_file_is_called(server):
    key = {"Idempotency-Key": "renamed"}
    first, second = (fit(server, {"data": (name, DATA)}, key) for name in ("a.npy", "b.npy"))
    assert (second["id"], second["files"]) == (first["id"], {"data": "a.npy"})


def test_annotations_are_unused_by_the_fit_and_get_a_warning_among_points(server):
    genes = pd.read_csv(ROOT / "examples" / "genes.tsv", sep="\t", index_col=0)
    text = genes.assign(**{"m/z": 100.5 + genes["Length"]}).to_csv()
    model = fit(
        server, {"data": text}, method="oas", layout="variables_by_samples", exclude="Length"
    )
    assert {"Length", "m/z"} <= set(model["unused_columns"])
    assert not [name for name in model["unused_columns"] if name.startswith("patient")]
    scores = ok(server.http.post(f"/v1/models/{model['id']}/outputs", content=text))
    assert "'Length', 'm/z'" in warnings_of(scores)["suspected_annotation"]
