"""The manual's examples run and print what it shows, and its links and pictures keep up."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from docs.tools import pictures
from docs.tools.examples import PAGES, ROOT, has_examples, run_examples
from widecov.core.estimators import METHODS
from widecov.estimation.options.requests import BatchOptions, CompareOptions, ReadOptions
from widecov.runtime.settings import Settings

NUMBER = re.compile(r" *-?\d+(?:\.(\d+))?")


def text(*pages):
    return "".join(PAGES[page].read_text() for page in pages)


def assert_same_but_for_rounding(shown, true):
    """Another processor may move a printed number by 2%, or by one in its last decimal."""
    assert NUMBER.sub("#", shown) == NUMBER.sub("#", true), "run `make docs`"
    for old, new in zip(NUMBER.finditer(shown), NUMBER.finditer(true), strict=True):
        last_decimal = 1.01 * 10.0 ** -len(old[1]) if old[1] else 0
        assert float(old[0]) == pytest.approx(float(new[0]), rel=0.02, abs=last_decimal)


@pytest.fixture
def run(server, needs, tmp_path, monkeypatch):
    """Runs a page's examples, checks its outputs, and returns the variables that they leave."""
    needs("curl")
    monkeypatch.chdir(tmp_path)

    def examples(page):
        ended = run_examples(text(page), server.url, tmp_path)
        assert_same_but_for_rounding(text(page), ended.markdown)
        return ended.variables

    return examples


@pytest.mark.parametrize(
    "true",
    ["risk 1.26%, lot48", "risk 1.24%, lot7", "risk 1.24%, lot48\nmore", "loss 1.24%, lot48"],
)
def test_an_output_that_is_out_of_date_is_noticed(true):
    assert_same_but_for_rounding("risk 1.23%, lot48", "risk 1.24%, lot48")
    with pytest.raises(AssertionError):
        assert_same_but_for_rounding("risk 1.23%, lot48", true)


def test_the_portfolio_guide(run):
    names = run("guides/portfolio")
    assert 1 < names["risk"] * names["solution"].sum() ** 0.5 < 2
    served = pd.read_json("portfolio.json", typ="series")
    total = sum(served["solution"][0])
    np.testing.assert_allclose(np.divide(served["solution"][0], total), names["weights"], atol=1e-9)
    assert served["solution_sd"][0] / total == pytest.approx(names["risk"])
    returns = np.log(pd.read_csv("examples/prices.csv", index_col=0)).diff()
    ratios = names["informed"].covariance.diagonal() / returns.var()
    assert 0.4 < ratios.min() < ratios.max() < 3
    assert names["equal_risk"] == pytest.approx(returns.mean(axis=1).std(), rel=0.25)
    assert names["solutions"]["tech10"].isna().tolist() == [True, False, False]


def test_the_outliers_guide(run):
    names = run("guides/outliers")
    assert names["flagged"].index.tolist() == ["lot48"]
    assert abs(int(names["surprises"].abs().idxmax(axis=1).item()[2:]) - 1300) <= 16
    assert names["alone"].p_value.argmin() == 7
    served = pd.read_json("scores.json", typ="series")["p_value"]
    np.testing.assert_allclose(served, names["p_values"], rtol=1e-6)


def test_the_network_guide(run):
    names = run("guides/network")
    for _, pattern in names["result"].frame("components").head(2).iterrows():
        assert len({gene[:-1] for gene in pattern.abs().nlargest(5).index}) == 1
    assert names["result"].frame("links")["first"][:2].str.startswith("gene").all()
    true_edges = names["edges"][~names["false"]]
    assert (true_edges["first"].str[:-1] == true_edges["second"].str[:-1]).sum() == 20


def test_the_prediction_guide(run):
    names = run("guides/prediction")
    assert names["errors"].std() < 0.3 * names["new"]["sugar"].std()
    assert 0.7 < names["errors"].std() / names["error_bar"].mean() < 1.3
    np.testing.assert_allclose(names["portfolio"].mean(), names["stress"].filled.mean(), rtol=0.05)


def test_the_guide_to_a_map_or_a_group(run):
    names = run("guides/map-or-group")
    assert names["errors"]["with coordinates"] < 0.75 * names["errors"]["alone"]
    assert names["result"].parameters["knowledge"]["coordinates"] > 0.5
    assert [row["knowledge"] for row in names["ranking"]] == [["prior"], []]


def test_the_beam_guide(run):
    names = run("guides/beam")
    assert names["lost"]["blend"] < 1 < names["lost"]["cross_validated"] < names["lost"]["cholesky"]
    assert names["stated"] == pytest.approx(names["actual"], rel=0.35)


def test_the_study_guide(run):
    names = run("guides/study")
    risks = names["risks"].loc[["cholesky", "ledoit_wolf", "nonlinear_shrinkage"]]
    assert risks.idxmin().iloc[[0, -1]].tolist() == ["nonlinear_shrinkage", "cholesky"]
    growth = risks.max(axis=1) / risks.min(axis=1)
    assert growth["cholesky"] < 1.25 < 10 < growth.drop("cholesky").min()


@pytest.mark.parametrize("page", [p for p in PAGES if has_examples(p) and "guides/" not in p])
def test_the_other_examples(run, page):
    run(page)


def test_every_picture_is_shown_and_can_be_redrawn(run, browser, server, tmp_path):
    (folder := tmp_path / "images").mkdir()
    for guide in pictures.GUIDES:
        pictures.draw_guide(guide, run(f"guides/{guide}"), folder)
    pictures.draw_methods(folder)
    pictures.draw_scripts(folder)
    pictures.draw_studies(server.url, folder, trials=1)
    pictures.draw_console(browser, server.url, folder)
    shown = set(re.findall(r"images/(\w+\.png)", text(*PAGES)))
    for place in (folder, ROOT / "docs" / "images"):
        assert {path.name for path in place.iterdir()} == shown
    assert all(imread(path).std() > 0.03 for path in folder.iterdir())  # none is blank


def test_the_readme_leads_to_every_page():
    assert not [page for page in PAGES if page != "README" and f"{page}.md" not in text("README")]


def test_every_option_method_and_setting_is_described():
    settings = {name.upper() for name in Settings.model_fields} - {"SERVER_PROCESSES"}
    for names, page in (
        ({*BatchOptions.model_fields, *CompareOptions.model_fields}, "reference/http"),
        (ReadOptions.model_fields, "formats"),
        (METHODS, "methods"),
        (settings, "deployment"),
    ):
        assert names
        assert not [name for name in names if not re.search(f"`{name}[`=]", text(page))]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
