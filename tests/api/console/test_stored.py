"""The console's drafts, its lists of stored models and studies, and its use on a phone."""

import sqlite3

import pytest
from playwright.sync_api import expect

from tests.support.console import drawn, press, upload
from tests.support.data import ROOT, gaussian, npy
from tests.support.server import Server, eventually, ok

RETURNS = (ROOT / "examples" / "returns.csv").read_bytes()


@pytest.fixture
def own(tmp_path):
    """A server with an empty store."""
    with Server(tmp_path) as server:
        yield server


def stored(server):
    return [model.get("name") for model in ok(server.http.get("/v1/models"))["items"]]


def put(server, name, **options):
    files = {"data": (f"{name}.npy", npy(gaussian(8, 4)))}
    reply = server.http.put(f"/v1/models/{name}", files=files, params={"method": "oas", **options})
    assert reply.status_code == 201, reply.text
    return reply.json()


def answer(page, how):
    """Answers the next question, and returns a list that then holds it."""
    asked = []
    page.once("dialog", lambda dialog: (asked.append(dialog.message), getattr(dialog, how)()))
    return asked


def test_estimates_share_one_draft_until_it_is_kept(page, own):
    theirs = own.fit(RETURNS, method="oas")
    page.goto(own.url)
    upload(page, RETURNS, "Rendite März.csv")
    for _ in range(3):
        press(page, "Estimate")
    drawn(page)
    page.reload()
    upload(page, RETURNS, "Rendite März.csv")
    drawn(page)
    assert stored(own) == [None, None]
    expect(page.locator("#models tbody tr").first).to_contain_text("your draftRendite März.csv")

    page.fill("#name", "desk a")
    press(page, "Keep on the server")
    expect(page.locator("#estimate-error")).to_contain_text("letters")
    press(page.locator("#models tr", has_text="your draft"), "Open")  # it still has its file
    expect(page.locator("#estimate-status")).to_have_text("This is a stored model.")
    page.fill("#name", "desk-a")
    page.get_by_role("button", name="Keep on the server").dblclick()
    expect(page.locator("#estimate-status")).to_have_text("Kept as desk-a.")
    expect(page.locator("#models tbody td:first-child")).to_have_text(["desk-a", "no name"])
    press(page, "Use the example")
    expect(page.locator("#models tbody tr")).to_have_count(3)
    assert ok(own.http.get(theirs))["status"] == "succeeded"


def test_a_result_for_other_settings_says_so_and_is_not_kept(page, own):
    page.goto(own.url)
    page.route(
        "**/overview", lambda route: (page.select_option("#method", "oas"), route.continue_())
    )
    press(page, "Use the example")  # the method changes while it is fitted
    drawn(page)
    page.unroute("**/overview")
    press(page, "Keep on the server")
    expect(page.locator("#estimate-error")).to_contain_text("The settings have changed")
    expect(page.locator("#outdated")).to_be_in_viewport()
    assert stored(own) == [None]
    page.select_option("#method", "blend")
    expect(page.locator("#outdated")).to_be_hidden()


def test_a_study_is_followed_through_a_restart(page, tmp_path):
    status = page.locator("#study-status")
    with Server(tmp_path) as first:
        page.goto(first.url)
        page.fill("#trials", "3000")
        press(page, "Start")
        expect(status).to_contain_text("running")
    expect(status).to_have_text("The server is away. The study will carry on when it is back.")
    with Server(tmp_path, port=first.port):
        expect(status).to_contain_text("running")
        expect(page.locator("#errors")).to_be_hidden()


def test_a_name_in_use_is_replaced_only_if_the_user_agrees(page, own):
    put(own, "example")
    page.goto(own.url)
    press(page, "Use the example")
    for how, version in (("dismiss", 1), ("accept", 2)):
        asked = answer(page, how)
        press(page, "Keep on the server")
        eventually(lambda asked=asked: page.wait_for_timeout(50) or asked)
        expect(page.locator("#estimate-status")).to_contain_text("Kept" if version == 2 else "from")
        assert "A model is called example already" in asked[0]
        assert ok(own.http.get("/v1/models/example"))["version"] == version


def test_every_model_can_be_reached_and_the_question_names_it(page, own):
    for number in range(21):
        put(own, f"m{number}")
    page.goto(own.url)
    expect(page.locator("#models-pages")).to_contain_text("1 to 20 of 21")
    page.fill("#find", "M3")
    press(page, "Find")
    expect(page.locator("#errors")).to_contain_text("no model 'M3'. A name must match exactly.")
    page.fill("#find", "m3")
    press(page, "Find")
    expect(page.locator("#estimate-status")).to_have_text("This is the stored model m3.")
    press(page.locator("#models-pages"), "Older")
    expect(page.locator("#models tbody td:nth-child(-n + 2)")).to_have_text(["m0", "m0.npy"])
    asked = answer(page, "accept")
    press(page.locator("#models"), "Delete")
    expect(page.locator("#models tbody tr")).to_have_count(20)  # back on the page that is left
    assert asked[0].startswith("Delete the model m0, from m0.npy, made on ")
    assert "m0" not in stored(own)
    expect(page.locator("#result")).to_be_visible()


def test_an_opened_model_shows_its_own_settings(page, own):
    options = {"transform": "differences", "exclude": "2", "half_life": 5, "standardize": True}
    put(own, "mine", method="ledoit_wolf", target="diagonal", **options)
    page.goto(own.url)
    page.select_option("#missing", "mean")
    press(page, "Use the example")
    drawn(page)
    press(page.locator("#models tr", has_text="mine"), "Open")
    settings = page.locator("#result-settings")
    expect(settings).to_contain_text("File: mine.npy · Method: ledoit_wolf")
    for words in ("Leave out: 2", "Half-life in samples: 5", "Standardise", "target=diagonal"):
        expect(settings).to_contain_text(words)
    for label, value in (("Values are", "differences"), ("Other options", "target=diagonal")):
        expect(page.get_by_label(label)).to_have_value(value)
    expect(page.locator("#preview")).to_be_hidden()
    expect(page.locator("#file-name")).to_contain_text("choose mine.npy")

    upload(page, npy(gaussian(8, 4)))  # the form now repeats the fit
    expect(page.locator("#estimate-status")).to_contain_text("Estimated")
    draft, mine = (ok(own.http.get("/v1/models"))["items"][i]["id"] for i in (0, 1))
    again, first = (ok(own.http.get(f"/v1/models/{each}")) for each in (draft, mine))
    assert again["diagnostics"] == first["diagnostics"]


def test_a_model_of_an_earlier_release_says_that_its_settings_are_not_all_known(page, own):
    put(own, "old", robust=True)
    with sqlite3.connect(own.folder / "data" / "jobs.sqlite3") as db:
        db.execute("UPDATE specs SET outline = json_remove(outline, '$.files', '$.options')")
    db.close()
    page.goto(own.url)
    press(page, "Open")
    expect(page.locator("#result-settings")).to_contain_text(
        "Method: oas · Withstand wild samples · An earlier release stored this model"
    )


def test_an_opened_study_shows_its_own_settings(page, own):
    spec = {"p": 6, "n": [4, 8], "population": {"kind": "ar1", "rho": 0.5}, "trials": 3, "seed": 7}
    for study in (spec, {"preset": "risk_vs_eta", "trials": 1}):
        own.finished(own.submit(study))
    page.goto(own.url)
    for row, preset, trials in ((0, "risk_vs_eta", "1"), (1, "", "3")):
        press(page.locator("#jobs tbody tr").nth(row), "Open")
        expect(page.locator("#trials")).to_have_value(trials)
        expect(page.locator("#preset")).to_have_value(preset)
    expect(page.locator("#study-settings")).to_have_text(
        "Variables: 6 · Samples: 4, 8 (Gaussian) · Truth: ar1 (rho 0.5) · "
        "Methods: oracle, cholesky · Losses: stein · Seed: 7"
    )


@pytest.mark.parametrize("by", ["this page", "another caller"])
def test_a_running_study_that_is_deleted_is_called_deleted(page, own, by):
    page.goto(own.url)
    page.fill("#trials", "3000")
    press(page, "Start")
    expect(page.locator("#curves")).to_be_visible()
    if by == "this page":
        asked = answer(page, "accept")
        press(page.locator("#jobs"), "Delete")
        assert "unfinished study “risk against condition number”" in asked[0]
    else:
        (job,) = ok(own.http.get("/v1/simulations"))["items"]
        own.http.delete(f"/v1/simulations/{job['id']}")
    expect(page.locator("#study-status")).to_have_text("That study was deleted.")
    for gone in ("#jobs", "#curves", "#progress", "#errors"):
        expect(page.locator(gone)).to_be_hidden()
    expect(page.locator("#start")).to_be_enabled()


def test_on_a_phone_everything_fits_and_a_tap_reads_the_heat_map(phone, own):
    put(own, "a-model-with-a-very-long-name-" + "x" * 30)
    own.finished(own.submit({"preset": "risk_vs_condition", "trials": 1}))
    phone.goto(own.url)
    press(phone.locator("#jobs"), "Open")
    press(phone, "Use the example")
    press(phone, "Find the portfolio of least variance")
    expect(phone.locator("#weights")).to_be_visible()
    curves = phone.locator("#curves")
    expect(curves).not_to_have_js_property("naturalWidth", 0)
    assert curves.evaluate("image => image.clientWidth / image.naturalWidth") > 0.7  # legible
    for each in (curves, *phone.locator(".stored button").all()):
        box = each.bounding_box()
        assert 0 <= box["x"] < box["x"] + box["width"] <= 360
    assert phone.evaluate("document.documentElement.scrollWidth") <= 360
    phone.get_by_label("Order the variables by cluster").uncheck()
    phone.locator("#heat-map").tap(position={"x": 3, "y": 3})
    expect(phone.locator("#heat-note")).to_have_text("tech1 and tech1: 1.000")
