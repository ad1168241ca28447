"""Whatever a release offered or answered, this version offers and answers too."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import widecov
from tests.compatibility import saved_models, stored_models
from tests.compatibility.exchanges import DATA, FIELDS_ONLY, STUDY, replies
from tests.compatibility.python_calls import results
from tests.compatibility.surface import offered
from tests.support.data import ROOT
from tests.support.server import Server, ok, refused

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())


def releases_with(file):
    return [release for release in RELEASES if (release / file).exists()]


def read_lines(path):
    return dict(map(json.loads, path.read_text().splitlines()))


RECORDED = {
    f"{release.name}: {name}": (name, reply)
    for release in RELEASES
    for name, reply in read_lines(release / "replies.jsonl").items()
}
SAVED = {
    f"{release.name}: {name}": (release, name, readings)
    for release in releases_with("saved.jsonl")
    for name, readings in read_lines(release / "saved.jsonl").items()
}
# Wording, clocks and identifiers: present and of the same type, but free to change.
FREE = {"detail", "message", "description", "best_for", "source", "error", "version", "id"}
FREE |= {"seconds", "created_at", "started_at", "finished_at", "bytes", "duality_gap", "fit_id"}
FREE |= {"etag"}
# Lists that may gain entries, with the field that tells their entries apart.
GROWING = {"warnings": "code", "methods": "name", "parameters": "name"}
# A data frame's own index is no cause for a warning.
WITHDRAWN_WARNINGS = {"parquet in": "ignored_columns"}
LIFTED_REFUSALS = {"refusal 21"}  # of complex data


def assert_honoured(new, old, path=(), tolerance=1e-6):
    key = path[-1] if path else None
    # A named model's `version` is a count, and the `error` of a batch's problem holds a code.
    is_fixed = (key, type(old)) in {("version", int), ("error", dict)}
    if key in FREE and not is_fixed:
        assert type(new) is type(old), path
    elif isinstance(old, dict):
        assert old.keys() <= new.keys(), path
        for name in old:
            assert_honoured(new[name], old[name], (*path, name), tolerance)
    elif _are_numbers(old):
        assert np.shape(new) == np.shape(old), path
        new, old = (np.abs(x) if "loadings" in path else x for x in (new, old))  # either sign
        largest = np.nan_to_num(np.abs(old)).max()  # a problem that failed has NaN
        least = max(tolerance / 100 * largest, 1e-15)  # some are mere rounding
        np.testing.assert_allclose(new, old, tolerance, least, err_msg=str(path))
    elif isinstance(old, list) and old and isinstance(old[0], dict) and GROWING.get(key) in old[0]:
        new, old = ({entry[GROWING[key]]: entry for entry in entries} for entries in (new, old))
        assert_honoured(new, old, (*path, "entries"), tolerance)
    elif isinstance(old, list) and (old or key not in GROWING):
        assert len(new) == len(old), path
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_honoured(*pair, (*path, index), tolerance)
    elif old != []:
        assert new == old, path


def assert_same_fields(new, old, path=()):
    """For `blend`, whose numbers and members are free to change."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), path
        for name in old:
            assert_same_fields(new[name], old[name], (*path, name))
    elif _are_numbers(old):
        assert _are_numbers(new), path
        assert np.shape(new) == np.shape(old), path
    else:
        assert type(new) is type(old), path
        if isinstance(old, list) and old:
            assert_same_fields(new[0], old[0], (*path, 0))


def _are_numbers(value):
    if isinstance(value, list):
        return bool(value) and all(map(_are_numbers, value))
    return type(value) in (int, float)


@pytest.fixture(scope="module")
def answered(tmp_path_factory, server):
    if sys.platform != "linux":
        pytest.skip("sets a limit on a running process")
    return replies(tmp_path_factory.mktemp("releases")) | results(server.url)


@pytest.mark.parametrize("case", RECORDED)
def test_a_recorded_reply(answered, case):
    name, old = RECORDED[case]
    if withdrawn := WITHDRAWN_WARNINGS.get(name):
        kept = [warning for warning in old["body"]["warnings"] if warning["code"] != withdrawn]
        old = old | {"body": old["body"] | {"warnings": kept}}
    if name in LIFTED_REFUSALS and old["status"] != 200:
        assert answered[name]["status"] == 200
    elif name.startswith(FIELDS_ONLY):
        assert answered[name]["status"] == old["status"]
        assert_same_fields(answered[name], old)
    else:
        assert_honoured(answered[name], old)


@pytest.mark.parametrize("release", releases_with("store.sql"), ids=lambda release: release.name)
def test_a_stored_model_of_each_method_gives_the_numbers_that_it_gave(release, tmp_path):
    stored_models.restore(release / "store.sql", tmp_path)
    with Server(tmp_path, simulation_workers=0) as server:
        for path, old in read_lines(release / "models.jsonl").items():
            has_p_values = "p_value" in old["outputs"]
            new = stored_models.readings(server, path, has_p_values=has_p_values)
            assert_honoured(new, old, (path,), tolerance=1e-11)
            asked = {"outputs": "links,components,filled", "points": [[None, 1, 2, 3, 4]]}
            filled = ok(server.http.post(f"{path}/outputs", json=asked))["filled"]
            assert filled[0][1:] == [1, 2, 3, 4]
            if not has_p_values:
                lacking = server.http.post(f"{path}/outputs", json=asked | {"outputs": "p_value"})
                assert refused(lacking, 409, "needs refitting") == "refit_needed"


@pytest.mark.parametrize("release", releases_with("queued.jsonl"), ids=lambda release: release.name)
def test_the_uploads_that_a_release_left_queued_are_fitted(release, tmp_path):
    with Server(stored_models.restore(release / "store.sql", tmp_path)) as server:
        for name, old in read_lines(release / "queued.jsonl").items():
            assert_honoured(stored_models.readings_once_fitted(server, name), old, (name,))


def kinds_and_fields(value):
    """Each kind of object in an archive's layout, paired with each of its fields' names."""
    if isinstance(value, dict):
        own = {(value.get("$"), name) for name in value}
        return own | kinds_and_fields(list(value.values()))
    return set().union(*map(kinds_and_fields, value)) if isinstance(value, list) else set()


@pytest.mark.parametrize("release", releases_with("queued.jsonl"), ids=lambda release: release.name)
def test_an_upload_is_packed_with_the_format_and_names_that_it_had(release, tmp_path):
    stored_models.queue_uploads(tmp_path / "new")
    stored_models.restore(release / "store.sql", tmp_path / "old")
    new, old = (
        list(map(saved_models.layout_of, stored_models.packed_uploads(tmp_path / side)))
        for side in ("new", "old")
    )
    assert len(old) == len(read_lines(release / "queued.jsonl"))
    for now, then in zip(new[: len(old)], old, strict=True):
        assert now["format"] == then["format"]
        assert kinds_and_fields(now) == kinds_and_fields(then)


@pytest.mark.parametrize("case", SAVED)
def test_a_saved_model_opens_and_gives_the_numbers_that_it_gave(case):
    release, name, old = SAVED[case]
    content, made_from = saved_models.recorded_file(release, name), saved_models.CASES[name]
    assert saved_models.layout_of(content)["format"] == made_from.format
    assert_honoured(saved_models.readings(widecov.load(content), made_from), old, tolerance=1e-11)


@pytest.mark.parametrize("output", ["solution_sd", "filled_sd", "effects"])
def test_a_model_from_before_an_output_needs_refitting_for_it(output):
    release, case = Path(__file__).with_name("releases") / "91d2edd", "covariates"
    model = widecov.load(saved_models.recorded_file(release, case))
    rows = {"points": saved_models.CASES[case].points, "rhs": np.ones(model.n_variables)}
    with pytest.raises(widecov.WidecovError, match=f"`{output}` needs") as refusal:
        model.outputs(output, **rows)
    assert (refusal.value.status, refusal.value.code) == (409, "refit_needed")
    assert model.outputs("draws", count=3).draws.shape == (3, model.n_variables)


@pytest.mark.parametrize("case", SAVED)
def test_a_saved_model_is_saved_again_with_the_same_layout(case):
    release, name, _ = SAVED[case]
    content = saved_models.recorded_file(release, name)
    again = saved_models.saved(widecov.load(content))
    assert saved_models.layout_of(again) == saved_models.layout_of(content)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_name_is_still_offered(server, release):
    present = offered(server.http.get("/openapi.json").json())
    absent = set((release / "offered.txt").read_text().splitlines()) - set(present)
    # For the generators' sake the document shows a method as an object only. Names must still work.
    bare = {line for line in absent if "application/json.methods=" in line}
    assert absent - bare == set()
    if names := sorted({line.rpartition("=")[2] for line in bare}):
        body = {"data": DATA.tolist(), "methods": names}
        assert len(ok(server.http.post("/v1/compare", json=body))["results"]) == len(names)
        for study in (STUDY, {"preset": "risk_vs_eta", "trials": 1}):
            server.http.delete(server.submit(study | {"methods": names}))


def test_every_documented_error_code_is_among_the_cases(answered):
    table = (ROOT / "docs" / "api.md").read_text().partition("## Errors")[2]
    rows = [line for line in table.splitlines() if re.match(r"\| \d{3}", line)]
    documented = {code for row in rows for code in re.findall(r"`([a-z_]+)`", row)}
    met = {reply["body"]["code"] for reply in answered.values() if reply["status"] >= 400}
    assert met == documented


@pytest.mark.parametrize(
    "new",
    [
        {"mean": [1.0, 2.001], "method": "oas", "warnings": [{"code": "a"}]},
        {"mean": [1.0], "method": "oas", "warnings": [{"code": "a"}]},
        {"mean": [1.0, 2.0], "method": "qis", "warnings": [{"code": "a"}]},
        {"mean": [1.0, 2.0], "method": "oas", "warnings": [{"code": "b"}]},
        {"mean": [1.0, 2.0], "warnings": [{"code": "a"}]},
    ],
)
def test_the_comparison_notices_a_break(new):
    with pytest.raises(AssertionError):
        assert_honoured(new, {"mean": [1.0, 2.0], "method": "oas", "warnings": [{"code": "a"}]})


@pytest.mark.parametrize(
    "new", [{"mean": [1.0], "members": [{"view": "a"}]}, {"mean": [3.0, 4.0], "members": [{}]}, {}]
)
def test_the_comparison_of_fields_notices_a_break(new):
    old = {"mean": [1.0, 2.0], "members": [{"view": "raw"}]}
    assert_same_fields({"mean": [3.0, 4.0], "members": [{"view": "a"}, {"view": "b"}]}, old)
    with pytest.raises(AssertionError):
        assert_same_fields(new, old)
