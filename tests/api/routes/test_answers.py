"""Answers in place of matrices, and `blend` on wide data, over HTTP and from stored models."""

import hashlib
import io

import numpy as np
import orjson
import pandas as pd
import pyarrow as pa
import pytest

import widecov
from tests.support.data import assert_close, npy, npz
from tests.support.server import Server, ok, refused, warnings_of
from tests.support.wide_data import with_drivers
from widecov.client import Client
from widecov.core.estimators.blend import Blend
from widecov.estimation import costs
from widecov.estimation.fit import fit, fit_to_store
from widecov.estimation.models import archive, stored_fit
from widecov.estimation.options.requests import FitOptions
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.plan import Effort
from widecov.estimation.use import use
from widecov.tables.table import Table

NAMES = ["=cmd", "a,b", "é", *(f"g{number}" for number in range(9))]
FRAME = pd.DataFrame(with_drivers(20, 12), columns=NAMES)
WIDE, POINTS = np.split(with_drivers(19, 2700), [16])


def test_links_are_one_table_in_every_format(server):
    def links(form):
        return server.estimate(
            FRAME.to_csv(index=False), method="oas", outputs="links", format=form
        )

    own = widecov.estimate(FRAME, method="oas", outputs="links,partial_correlation")
    table, partial = own.frame("links"), own.frame("partial_correlation")
    assert table.shape == (66, 3)
    assert_close(table["partial_correlation"], [partial.loc[a, b] for a, b, _ in table.to_numpy()])
    as_csv = pd.read_csv(io.BytesIO(links("csv").content))
    assert "'=cmd" in set(as_csv["first"])
    with Client(server.url) as client:
        sent = client.estimate(FRAME, method="oas", outputs="links").frame("links")
    for other in (
        pd.DataFrame(ok(links("json"))["links"]),
        pa.ipc.open_stream(links("arrow").content).read_pandas(),
        as_csv.replace("'=cmd", "=cmd"),
        sent,
    ):
        pd.testing.assert_frame_equal(other, table, check_dtype=False)
    assert links("csv").headers["X-Widecov-Shape"] == "66,3"
    assert refused(links("npy"), 406, "links") == "one_output_only"


def test_unnamed_variables_keep_the_places_that_they_were_sent_in(server):
    data = with_drivers(30, 8)
    data[:, 6] = data[:, 3] + 0.01 * data[:, 6]
    options = {"method": "oas", "outputs": "links", "top": 1, "exclude": "1,2"}
    for more in ({}, {"subset": "7,5,4"}):
        reply = ok(server.estimate(npy(data), **options, **more))
        assert (reply["links"]["first"], reply["links"]["second"]) == ([3], [6])
    assert reply["subset"] == [6, 4, 3]


def test_frames_of_one_reply_share_their_labels():
    data = with_drivers(30, 6)
    for given, options in (
        (data, {"exclude": [1, 2]}),
        (pd.DataFrame(data, columns=range(10, 70, 10)), {}),
    ):
        result = widecov.estimate(given, method="oas", outputs="variances,links", **options)
        linked = result.frame("links")[["first", "second"]].to_numpy().ravel()
        assert set(linked) == set(result.frame("variances").index)


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        ("<LOD,1,2", "not_detected"),
        ("-9999,1,2", "suspected_missing_marker"),
        (",,", "ignored_rows"),
    ],
)
def test_suspect_cells_and_rows_of_points_are_named(server, cells, code):
    rows = [",".join(map(str, row)) for row in with_drivers(12, 3)]
    points = "\n".join(["a,b,c", *rows[:4], cells, *rows[4:]])
    files = {"data": "\n".join(["a,b,c", *rows]), "points": points}
    reply = server.http.post("/v1/estimate?method=oas&outputs=filled", files=files)
    assert code in warnings_of(ok(reply))


def test_prices_are_not_silently_scored_as_returns():
    prices = 100 * np.exp(np.cumsum(with_drivers(50, 30) / 100, axis=0))
    for points, is_warned_of in (
        (prices[40:], True),
        (np.diff(np.log(prices[40:]), axis=0), False),
    ):
        options = {"transform": "log_returns", "points": points, "outputs": "p_value"}
        assert (
            "transform them first" in str(widecov.estimate(prices[:40], **options).warnings)
        ) == is_warned_of


def test_a_subset_goes_by_name_pattern_or_number_in_the_order_given(server):
    body, subset = FRAME.to_csv(index=False), orjson.dumps(["g8", "a,b", 1, "g?", "g8"]).decode()
    cut = server.estimate(body, method="oas", outputs="precision", subset=subset, format="csv")
    got = pd.read_csv(io.BytesIO(cut.content), index_col=0)
    order = ["g8", "a,b", "=cmd", *NAMES[3:-1]]
    assert [name.lstrip("'") for name in got.columns] == order
    assert_close(got, widecov.estimate(FRAME, method="oas").frame("precision").loc[order, order])


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"subset": "0"}, "counting from 1"),
        ({"subset": "2", "exclude": "2"}, "no variable of the fit"),
        ({"subset": "2", "outputs": "mahalanobis,eigenvalues"}, "would not change"),
        ({"subset": "2", "outputs": "factors", "method": "banded_precision"}, "band"),
        ({"top": 3}, "`links` or `components`"),
        ({"top": 0, "outputs": "links"}, "top"),
    ],
)
def test_no_option_is_ignored(server, options, word):
    reply = server.estimate(npz(data=FRAME, points=FRAME), **options)
    assert refused(reply, 422, word) == "invalid_option"


def test_the_limits_on_dense_outputs_count_the_subset(server):
    body = npy(with_drivers(6, 12_000))
    assert refused(server.estimate(body), 413, "subset") == "too_many_variables"
    assert np.shape(ok(server.estimate(body, subset="5,12000"))["precision"]) == (2, 2)


@pytest.fixture(scope="module")
def wide_blend(tmp_path_factory):
    """The folder of a server that has ended, and the id of the wide `blend` that it fitted."""
    folder = tmp_path_factory.mktemp("wide")
    with Server(folder) as server, Client(server.url) as client:
        return folder, client.fit(WIDE, method="blend").id


@pytest.mark.slow
def test_a_stored_wide_blend_gives_what_one_request_does_also_after_a_restart(wide_blend):
    folder, model = wide_blend
    asked = "p_value,mahalanobis,filled,product,variances,links,components"
    gappy = np.where(np.arange(2700) % 50 == np.c_[[0, 1, 50]], np.nan, POINTS)
    arguments = {"outputs": asked, "points": gappy, "rhs": POINTS, "top": 3}
    own = widecov.estimate(WIDE, method="blend", **arguments)
    with Server(folder) as server, Client(server.url) as client:
        stored, factors = (
            client.model(model).outputs(**x) for x in (arguments, {"outputs": "factors"})
        )
    for name in asked.split(","):
        assert_close(stored.frame(name), own.frame(name), 1e-8)
    assert "blend_replaced" not in str(stored.warnings)
    assert "blend_replaced" in str(factors.warnings)
    auto = widecov.estimate(WIDE, method="auto", outputs="factors")
    assert factors.parameters["selected"] == auto.parameters["selected"]
    for key, part in auto.factors.items():
        assert_close(factors.factors[key], part)


@pytest.mark.slow
def test_under_ever_lower_limits_it_drops_members_and_then_is_auto(tmp_path):
    ways = Blend().fallbacks(2700)
    fits = [costs.fitting([way], 16, 2700, truth=False).operations for way in ways]
    limits = [1.005 * (each + costs.handling(16, 2700)) for each in fits]
    assert limits == sorted(limits, reverse=True)
    found = []
    for limit in limits[1:]:
        with Server(tmp_path, max_request_operations=limit) as server:
            reply = ok(server.estimate(npy(WIDE), method="blend", outputs="[]"))
            found.append((len(reply["parameters"].get("members", ())), *warnings_of(reply)))
            if limit == limits[-1]:  # all that an earlier release needed
                path = server.fit(npy(WIDE), method="blend")
                lacking = server.http.post(f"{path}/outputs?outputs=p_value", content=npy(POINTS))
                assert refused(lacking, 409, "limits") == "refit_needed"
                assert ok(server.http.post(f"{path}/outputs", content=npy(POINTS)))["mahalanobis"]
    assert found == [(6, "members_left_out"), (5, "members_left_out"), (0, "blend_replaced")]


def test_a_model_that_the_quota_allowed_is_still_stored_and_its_key_still_holds(tmp_path):
    with Server(tmp_path, max_model_bytes=2 * WIDE.nbytes) as server:
        path = server.fit(npy(WIDE), {"Idempotency-Key": "k"}, method="blend")
        assert "blend_replaced" in warnings_of(server.job(path))
        assert server.fit(npy(WIDE), {"Idempotency-Key": "k"}, method="blend") == path


@pytest.mark.slow
def test_a_stored_blend_answers_as_auto_where_only_that_is_within_the_limits(wide_blend):
    folder, model = wide_blend
    with Server(folder, max_request_operations=1e9) as server:
        reply = ok(server.http.get(f"/v1/models/{model}/outputs?outputs=variances"))
    assert "limits, so this is `auto`'s" in reply["warnings"][-1]["message"]


def test_a_model_of_an_earlier_release_says_that_it_needs_refitting():
    older = archive.loads(archive.dumps(fit({"data": Table(WIDE)}, FitOptions())[0]))
    with pytest.raises(widecov.WidecovError, match="needs refitting") as refusal:
        use(older, Wanted(["p_value"]), {"points": Table(POINTS)})
    assert (refusal.value.status, refusal.value.code) == (409, "refit_needed")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "unit", "expected"), [("oas", 1, 1), ("blend", 1, 6), ("oas", 1j, 4)]
)
def test_only_a_wide_blend_and_complex_data_are_beyond_an_earlier_release(method, unit, expected):
    fitted = fit_to_store({"data": Table(WIDE[:6] * unit)}, FitOptions(method=method), Effort())
    layout = orjson.loads(np.load(io.BytesIO(archive.dumps(fitted)))["layout"].tobytes())
    assert (layout["format"], "calibration" in layout["value"]) == (expected, False)


def test_an_upload_of_an_earlier_release_keeps_to_the_room_that_it_was_given():
    upload = archive.dumps({"tables": {"data": Table(WIDE)}, "options": {"method": "blend"}})
    newer = stored_fit.pack_upload({"data": Table(WIDE)}, FitOptions(method="blend"), Effort())
    assert stored_fit.fingerprint(newer) == hashlib.sha256(upload).hexdigest()
    assert len(stored_fit.run_fit([upload]).form) < 2 * WIDE.nbytes
