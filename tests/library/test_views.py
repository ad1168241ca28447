"""How results and models print, show in a notebook, and draw themselves."""

import copy
import io
import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib import pyplot
from sklearn.pipeline import make_pipeline

import widecov
from tests.support.data import assert_close, gaussian
from widecov import client as api
from widecov.sklearn import WideCovariance

NAMES = ["<img src=x onerror=alert(1)>", r"$\oops$ & $y$", "</table>", *map(str, range(100, 130))]
FRAME = pd.DataFrame(gaussian(20, 33), columns=NAMES).assign(**{"</table>": 1.0})


@pytest.fixture(autouse=True)
def _no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def client(server):
    with api.Client(server.url) as connected:
        yield connected


@pytest.fixture(scope="module")
def results(client):
    return {
        f"{name} of {caller}": call(FRAME, **options)
        for caller, owner in (("library", widecov), ("client", client))
        for name, options in {
            "estimate": {"method": "oas", "outputs": "covariance,factors,links"},
            "estimate_many": {"method": "oas", "window": 10},
            "fit": {"method": "oas"},
            "compare": {"methods": ["oas", "qis", {"method": "factor", "rank": 30}]},
        }.items()
        if (call := getattr(owner, name))
    }


def in_a_notebook(result):
    return DisplayFormatter().format(result)[0]


def test_each_result_prints_in_one_line_of_ascii(results):
    for result in results.values():
        assert in_a_notebook(result)["text/plain"] == repr(result) == str(result)
        assert (len(repr(result)) < 200, repr(result).isascii()) == (True, True)
        assert "constant_variables" in repr(result) or "problems" in repr(result)
    assert repr(results["estimate of client"]) == (
        "<Estimate: oas, 20 x 33; covariance, factors, links; warnings: constant_variables>"
    )
    assert "; 1 failed;" in repr(results["compare of library"])


def test_a_browser_shows_the_names_as_text(results, browser):
    page = browser.new_page()
    for result in results.values():
        page.set_content(in_a_notebook(result)["text/html"])
        text = page.inner_text("body")
        assert all(word in text for word in (*NAMES[:3], "oas", "33 variables", "constant_var"))
        assert page.locator("img").count() == 0
    page.set_content(results["estimate of library"]._repr_html_())
    assert "covariance (33 × 33)" in page.inner_text("body")


def test_a_batch_shows_its_failures():
    data = np.stack([gaussian(6, 3), np.full((6, 3), np.nan)])
    batch = widecov.estimate_many(data)
    assert "; 1 failed;" in repr(batch)
    assert "missing_values = 1" in batch._repr_html_()
    with pytest.raises(widecov.WidecovError, match="Problem 1 failed"):
        batch.plot()
    with pytest.raises(widecov.WidecovError, match="from 0 to 1"):
        batch.plot(problem=2)


def test_a_model_that_is_only_listed_still_shows(client, results):
    for model in client.models():
        assert model.id in repr(model)
        assert model.id in model._repr_html_()


def test_a_comparison_is_still_its_dict(results):
    ranking = results["compare of library"]
    assert json.loads(json.dumps(ranking)) == ranking == pickle.loads(pickle.dumps(ranking))
    assert {type(ranking["results"][0]), type(ranking["warnings"][0])} == {dict}
    emptied = copy.copy(ranking)
    emptied["results"] = pd.DataFrame(ranking["results"])
    assert in_a_notebook(emptied) == {"text/plain": dict.__repr__(emptied)}
    emptied.clear()
    assert in_a_notebook(emptied) == {"text/plain": "{}"}


def test_dir_lists_a_models_attributes(results):
    for model in (results["fit of library"], results["fit of client"]):
        assert {"method", "mean", "warnings", "periods", "outputs"} <= {*dir(model)}
        assert all(hasattr(model, name) for name in dir(model))


@pytest.mark.parametrize("call", ["estimate", "fit"])
@pytest.mark.parametrize("caller", ["library", "client"])
def test_the_plots_show_the_estimate(results, call, caller):
    covariance = results["estimate of library"].covariance
    deviations, result = np.sqrt(np.diag(covariance)), results[f"{call} of {caller}"]
    ax = result.plot()
    expected = covariance / np.outer(deviations, deviations)
    np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=1e-4)
    assert_close(result.plot("spectrum").lines[0].get_ydata(), np.linalg.eigvalsh(covariance)[::-1])
    with pytest.raises(widecov.WidecovError, match="'correlation' or 'spectrum'"):
        result.plot("map")


def test_names_are_drawn_as_text():
    ax = widecov.estimate(FRAME, subset=NAMES[1::-1]).plot()
    assert ax.get_yticklabels()[0].get_text() == NAMES[1]
    ax.figure.savefig(io.BytesIO())  # which fails on a formula that cannot be parsed


def test_a_ranking_is_drawn_with_its_errors_and_failures(results):
    ranking = results["compare of client"]
    ax = ranking.plot()
    assert ax.get_yticklabels()[-1].get_text() == "factor(rank=30) (failed)"
    best, second = ranking["results"][:2]
    ends = best["log_likelihood"] - second["log_likelihood"] + np.array([-2, 2]) * second["stderr"]
    assert_close(ax.collections[0].get_segments()[1][:, 0], ends)


def test_a_stored_model_draws_its_latest_fit_under_that_fits_title(client):
    earlier = client.fit(gaussian(8, 9), method="qis", name="drawn")
    client.fit(gaussian(8, 3) + 1j * gaussian(8, 3, 1), method="oas", name="drawn")
    for model in (earlier, next(each for each in client.models() if each.id == "drawn")):
        ax = model.plot()
        assert (ax.get_title(), ax.images[0].get_clim()) == ("oas", (0, 1))
    earlier.delete()


def test_a_plot_says_what_it_lacks_and_never_draws_a_subsets_spectrum_as_the_whole():
    for options, kind in (
        ({"outputs": "precision"}, "correlation"),
        ({"subset": "1,2"}, "spectrum"),
    ):
        with pytest.raises(widecov.WidecovError, match="among the `outputs`"):
            widecov.estimate(gaussian(8, 5), **options).plot(kind)
    ax = widecov.estimate(gaussian(8, 5), outputs="components", top=2).plot("spectrum")
    assert ax.lines[0].get_label() == "cholesky, the 2 largest of 5"


def test_complex_correlations_are_drawn_by_their_size():
    data = gaussian(12, 4) + 1j * gaussian(12, 4, 1)
    expected = np.abs(widecov.estimate(data, method="oas", outputs="correlation").correlation)
    for call in (widecov.estimate, widecov.fit):
        image = call(data, method="oas").plot().images[0]
        np.testing.assert_allclose(image.get_array(), expected, atol=1e-4)
        assert image.get_clim() == (0, 1)


def test_showing_a_wide_fit_forms_no_matrix():
    data, matrix_bytes = gaussian(10, 5000) + gaussian(10, 1, 1), 8 * 5000**2
    estimator, model = WideCovariance("oas").fit(data), widecov.fit(data, method="oas")
    tracemalloc.start()
    try:
        assert {"covariance_", "precision_", "location_"} <= {*dir(estimator)}
        for shown in (estimator, make_pipeline(estimator), model):
            assert "oas" in in_a_notebook(shown)["text/html"]
        assert model.plot().get_title() == "oas, 400 evenly spaced variables of 5,000"
        assert tracemalloc.get_traced_memory()[1] < matrix_bytes / 4
    finally:
        tracemalloc.stop()
    assert "covariance_" not in dir(WideCovariance())
