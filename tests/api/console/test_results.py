"""What the console shows of an estimate and a study, and the page /docs."""

import os

import numpy as np
import pytest
from playwright.sync_api import expect

import widecov
from tests.support.circular import circular
from tests.support.console import upload
from tests.support.data import ROOT, npy
from tests.support.server import Server, ok

# The share of the heat map's cells, five off the diagonal, that are strongly coloured.
BESIDE_THE_DIAGONAL = """() => {
    const canvas = document.querySelector('canvas').getContext('2d');
    const greens = [...Array(395).keys()].map((i) => canvas.getImageData(i + 5, i, 1, 1).data[1]);
    return greens.filter((green) => green < 150).length / 395;
}"""


def test_the_example_to_a_download(page, server):
    posted = []
    page.on("request", lambda r: r.method == "POST" and posted.append(r.url.split("?")[0]))
    page.goto(server.url)
    page.get_by_role("button", name="Use the example").click()
    page.get_by_role("button", name="Compare methods").click()
    expect(page.locator("#comparison tbody tr")).to_have_count(13)
    expect(page.locator("#warnings")).to_contain_text("column 1 ('date')")
    expect(page.locator("#eigenvalues circle")).to_have_count(32)
    corner = "document.querySelector('canvas').getContext('2d').getImageData(0, 0, 1, 1).data"
    assert page.evaluate(f"[...{corner}]") == [178, 24, 43, 255]  # a correlation of 1

    page.select_option("#method", "cholesky")
    expect(page.locator("#best-for")).to_contain_text("do not use it for portfolios")
    with page.expect_download() as download:  # of what is shown, which is still `blend`
        page.get_by_role("button", name="Download", exact=True).click()
    example = (ROOT / "examples" / "returns.csv").read_bytes()
    with np.load(download.value.path()) as saved:
        assert (
            saved["precision"].tolist() == ok(server.estimate(example, method="blend"))["precision"]
        )
    assert posted == [f"{server.url}/v1/{route}" for route in ("preview", "models", "compare")]


def test_6000_variables_are_drawn_and_a_reload_loses_nothing(page, tmp_path):
    random = np.random.default_rng(0)
    rows = random.normal(size=(60, 6))[:, random.integers(6, size=6000)]
    rows += random.normal(size=rows.shape)
    rows[:, 5000] = rows[:, 10] + 0.05 * rows[:, 5000]
    rows[47] *= 2
    data, points = rows[:40], rows[40:]
    with Server(tmp_path) as server:
        server.finished(server.submit({"preset": "risk_vs_eta", "trials": 1}))
        page.goto(server.url)
        page.set_input_files("#file", {"name": "wide.npy", "mimeType": "", "buffer": npy(data)})
        expect(page.locator("#heat-note")).to_contain_text("400 evenly spaced")
        page.reload()
        page.locator("#models").get_by_role("button", name="Open").click()
        expect(page.locator("#eigenvalues circle")).to_have_count(40)
        clustered = page.evaluate(BESIDE_THE_DIAGONAL)
        page.get_by_label("Order the variables by cluster").uncheck()
        assert clustered > 0.85 > 0.35 > page.evaluate(BESIDE_THE_DIAGONAL)
        expect(page.locator("#components li")).to_have_count(4)
        expect(page.locator("#links tbody tr").first).to_contain_text("variable 11variable 5001")
        page.set_input_files("#points", {"name": "new", "mimeType": "", "buffer": npy(points)})
        expect(page.locator("#unusual tbody tr").first).to_contain_text("point 8")
        expect(page.locator("#compare")).to_be_hidden()
        page.locator("#jobs").get_by_role("button", name="Open").click()
        expect(page.locator("#study-status")).to_contain_text("6 of 6 trials: succeeded")
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/wide.png", full_page=True)
        for answer in ("dismiss", "accept"):
            assert ok(server.http.get("/v1/models"))["total"] == 1
            page.once("dialog", lambda dialog, answer=answer: getattr(dialog, answer)())
            page.locator("#models").get_by_role("button", name="Delete").click()
        for gone in ("#models", "#result"):
            expect(page.locator(gone)).to_be_hidden()


def test_complex_numbers_are_shown_by_their_size(page, server):
    data, points = circular(30, 12), circular(5, 12, seed=1)
    points[3] *= 4
    fit = widecov.estimate(data, method="blend", outputs="covariance,precision")
    page.goto(server.url)
    page.set_input_files("#file", {"name": "array.npy", "mimeType": "", "buffer": npy(data)})
    expect(page.locator("#eigenvalues circle")).to_have_count(12)

    values, vectors = np.linalg.eigh(fit.covariance)
    heaviest = np.abs(vectors[:, -1]).argmax() + 1
    expect(page.locator("#components li").first).to_contain_text(
        f"{100 * values[-1] / values.sum():.2g}% of the variance; most in variable {heaviest},"
    )
    scales = np.sqrt(fit.precision.diagonal().real)
    strongest = np.abs(np.triu(fit.precision / np.outer(scales, scales), 1)).max()
    expect(page.locator("#links tbody tr").first).to_contain_text(f"{strongest:.3f}")
    for note in ("heat", "components", "links"):
        expect(page.locator(f"#{note}-note")).to_contain_text("shown by their size")

    page.set_input_files("#points", {"name": "new", "mimeType": "", "buffer": npy(points)})
    expect(page.locator("#unusual tbody tr").first).to_contain_text("point 4")
    page.get_by_role("button", name="Compare methods").click()
    expect(page.locator("#comparison tbody tr").first).to_contain_text("blend")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download", exact=True).click()
    with np.load(download.value.path()) as saved:
        np.testing.assert_allclose(saved["covariance"], fit.covariance, rtol=1e-9)


def test_errors_are_words_and_names_stay_text(page, server):
    page.goto(server.url)
    upload(page, "a,b\n1,2\n3,oops\n5,1\n")
    expect(page.locator("#estimate-error")).to_contain_text("'oops' at row 3, column 2")
    rows = "<img src=x>,b,c\n1,2,3\n1,5,1\n1,3,8\n1,9,2\n1,1,1\n"
    files = page.evaluate_handle(
        "text => { const d = new DataTransfer(); d.items.add(new File([text], 'f')); return d }",
        rows,
    )
    page.dispatch_event("#drop", "drop", {"dataTransfer": files})
    expect(page.locator("#warnings")).to_contain_text("<img src=x>")
    expect(page.locator("#result img")).to_have_count(0)


def test_an_error_is_in_view_wherever_the_page_is_scrolled(page, server):
    page.set_viewport_size({"width": 900, "height": 450})
    page.goto(server.url)
    page.get_by_role("button", name="Use the example").click()
    page.locator("#points").scroll_into_view_if_needed()
    page.set_input_files("#points", {"name": "new", "mimeType": "", "buffer": b"1,2\n3,4\n"})
    expect(page.locator("#estimate-error")).to_contain_text("each of the 32 variables")
    expect(page.locator("#estimate-error")).to_be_in_viewport(ratio=1)
    expect(page.locator("#estimate-form")).not_to_be_in_viewport()
    page.get_by_role("button", name="Dismiss").click()
    expect(page.locator("#errors")).to_be_hidden()


def test_a_long_fit_shows_its_seconds_and_can_be_cancelled(page, tmp_path):
    with Server(tmp_path, simulation_workers=0) as server:  # so that it never ends
        page.goto(server.url)
        page.get_by_role("button", name="Use the example").click()
        expect(page.locator("#models")).to_contain_text("queued")
        page.get_by_role("button", name="Estimate").click()  # which replaces the first fit
        expect(page.locator("#busy")).to_contain_text("example.csv: 3 s")
        expect(page.locator("#models tbody tr")).to_have_count(1)
        page.locator("#busy").get_by_role("button", name="Cancel").click()
        expect(page.locator("#estimate-status")).to_have_text("Cancelled.")
        for gone in ("#models", "#busy", "#errors"):
            expect(page.locator(gone)).to_be_hidden()
        assert ok(server.http.get("/v1/models"))["total"] == 0


def test_it_follows_the_systems_dark_mode(page, server):
    page.goto(server.url)
    page.get_by_role("button", name="Use the example").click()
    expect(page.locator("#links")).to_be_visible()
    page.emulate_media(color_scheme="dark")
    expect(page.locator("section").first).to_have_css("background-color", "rgb(27, 33, 42)")
    corner = "document.querySelector('canvas').getContext('2d').getImageData(0, 0, 1, 1).data"
    for _ in range(100):
        if (red := page.evaluate(f"{corner}[0]")) == 255:
            break
        page.wait_for_timeout(50)
    assert red == 255


def test_an_experiment_fills_in(page, server):
    page.goto(server.url)
    page.select_option("#preset", "risk_vs_eta")
    page.fill("#trials", "3000")
    page.get_by_role("button", name="Start").click()
    curves = page.locator("#curves")
    expect(curves).to_be_visible()
    expect(curves).not_to_have_attribute("src", curves.get_attribute("src"))
    expect(page.locator("#study-status")).to_contain_text("running")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#study-status")).to_contain_text("cancelled")
    expect(curves).not_to_have_js_property("naturalWidth", 0)


def test_a_key_by_keyboard_on_a_narrow_screen(page, tmp_path):
    page.set_viewport_size({"width": 360, "height": 700})

    def tab_to(element):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.id") == element:
                return
        pytest.fail(f"{element} cannot be reached by keyboard")

    with Server(tmp_path, api_keys="sesame") as server:
        page.goto(server.url)
        expect(page.locator("#estimate-error")).to_contain_text("API key")
        tab_to("key")
        page.keyboard.type("sesame\n")
        tab_to("example")
        page.keyboard.press("Enter")
        expect(page.locator("#heat-map")).to_be_visible()
        tab_to("trials")
        page.keyboard.type("2\n")
        expect(page.locator("#study-status")).to_contain_text("36 of 36 trials: succeeded")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_docs_need_no_internet(page, server):
    page.goto(server.url + "/docs")
    page.get_by_text("/v1/estimate").first.click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text('"covariance"')


def test_log_ratios_with_a_path_of_penalties(page, server):
    counts = np.random.default_rng(0).poisson(3, (30, 4))
    page.goto(server.url)
    page.select_option("#method", "graphical_lasso")
    page.select_option("#transform", "clr")
    upload(page, "a,b,c,d\n" + "\n".join(",".join(map(str, row)) for row in counts))
    expect(page.locator("#estimate-error")).to_contain_text("For counts set a “Pseudocount”")
    page.get_by_text("More settings", exact=True).click()
    page.get_by_label("Pseudocount").fill("0.5")
    page.fill("#more", "select=ebic&periods=4")
    page.get_by_role("button", name="Estimate", exact=True).click()
    expect(page.locator("#warnings")).to_contain_text("Log-ratios sum to zero")
    expect(page.locator("#facts")).to_contain_text("periods4")
    expect(page.locator("#facts")).not_to_contain_text("object")
    page.get_by_role("button", name="Compare methods").click()
    expect(page.locator("#comparison tbody tr")).to_have_count(13)
