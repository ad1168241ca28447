"""The manual's examples run, and its tables and links keep up with the code."""

import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from tests.support.data import ROOT
from widecov.core.estimators import METHODS
from widecov.estimation.options.requests import BatchOptions, CompareOptions
from widecov.runtime.settings import Settings

PAGES = {path.stem: path for path in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))}


def text(*pages):
    return "".join(PAGES[page].read_text() for page in pages)


@pytest.fixture
def run(server, needs, tmp_path, monkeypatch):
    """Runs the examples in some Markdown, and returns the variables that they leave."""
    needs("curl")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WIDECOV_URL", server.url)
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def examples(markdown):
        names = {}
        markdown = markdown.replace("http://127.0.0.1:8000", server.url)
        found = re.findall(r"```(python\n|sh\n(?=curl))(.*?)```", markdown, re.DOTALL)
        assert found
        for language, code in found:
            if language == "python\n":
                with ThreadPoolExecutor(1) as pool:  # the browser's driver may hold a loop here
                    pool.submit(exec, code, names).result()
            else:
                subprocess.run(["sh", "-ec", code.replace("curl ", "curl -fsS ")], check=True)
        return names

    return examples


def task(number):
    return text("tutorial").split("\n## ")[number]


def test_a_portfolio_from_prices(run):
    names = run(task(1))
    weights = names["weights"]
    assert 1 < names["risk"] * names["solution"].sum() ** 0.5 < 2
    precision = pd.read_csv("precision.csv", index_col=0)
    assert precision.shape == (40, 40)
    assert np.linalg.eigvalsh(precision).min() > 0
    np.testing.assert_allclose(precision.sum(axis=1) / precision.sum().sum(), weights, atol=1e-9)
    returns = np.log(pd.read_csv("examples/prices.csv", index_col=0)).diff()
    ratios = np.diagonal(np.linalg.inv(precision)) / returns.var()
    assert 0.4 < ratios.min() < ratios.max() < 3


def test_outlier_scores(run):
    names = run(task(2))
    assert names["outliers"].tolist() == [7]
    assert 200 <= np.abs(names["surprises"]).argmax() <= 240
    assert np.abs(names["scores"].filled[9, 50:60] - names["incoming"][9, 49]).max() < 10


def test_genes_that_move_together(run):
    names = run(task(3))
    for group in (*names["links"][["first", "second"]].to_numpy(), names["leading"].index):
        assert len({name.rstrip("0123456789") for name in group}) == 1
    assert sorted(names["cycle"].variables) == [f"cycle{number}" for number in range(1, 6)]
    assert names["result"].n_samples == 20
    careless = run(task(3).replace('"include": "patient*",', ""))["result"]
    assert "suspected_annotation" in str(careless.warnings)


def test_a_map(run):
    names = run(task(4))
    assert names["errors"]["with coordinates"] < 0.75 * names["errors"]["alone"]
    assert names["fit"].parameters["knowledge"]["coordinates"] > 0.5


def test_a_group_of_subjects(run):
    ranking = run(task(5))["ranking"]
    assert [row["knowledge"] for row in ranking] == [["prior"], ["prior"], []]


@pytest.mark.parametrize(
    "page", ["README", "api", "error-bars", "formats", "clients", "complex", "knowledge"]
)
def test_the_other_examples_run(run, page):
    run(text(page))


def test_every_option_method_and_setting_is_described():
    settings = {name.upper() for name in Settings.model_fields} - {"SERVER_PROCESSES"}
    for names, pages in (
        ({*BatchOptions.model_fields, *CompareOptions.model_fields}, text("api", "formats")),
        (METHODS, text("methods")),
        (settings, text("deployment")),
    ):
        assert names
        assert not [name for name in names if not re.search(f"`{name}[`=]", pages)]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
