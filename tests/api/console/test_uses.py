"""The console's scores of new samples, its portfolio, and the knowledge that it takes."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import widecov
from tests.support.console import downloaded_table, drawn, press, upload
from tests.support.data import ROOT, ar1, gaussian, npy

PRICES, SECTORS = (ROOT / "examples" / name for name in ("prices.csv", "sectors.csv"))


def test_every_flagged_point_can_be_seen_and_the_scores_downloaded(page, server):
    data = pd.DataFrame(gaussian(60, 8), columns=list("abcdefgh"))
    labels = ["=1+1", *(f"new {i}" for i in range(1, 700))]
    points = pd.DataFrame(gaussian(700, 8, seed=1), labels, data.columns)
    points[:600] *= 8
    expected = widecov.estimate(data, points=points, method="blend", outputs="p_value").p_value
    page.goto(server.url)
    upload(page, data.to_csv(index=False))
    drawn(page)
    upload(page, points.to_csv(), control="#points")
    flagged = page.locator("#unusual tbody tr", has_text="yes")
    for threshold in (0.01, 0.05):
        page.select_option("#threshold", str(threshold))
        count = int(np.sum(expected <= threshold))
        expect(page.locator("#points-note")).to_contain_text(f"{count} of the 700 points")
        press(page, "Show more of the other 200")
        expect(flagged).to_have_count(count)
    scores = downloaded_table(page, "Download the scores (CSV)")
    assert scores.index.tolist() == ["'=1+1", *labels[1:]]
    np.testing.assert_allclose(scores["p_value"], expected, rtol=1e-6)
    assert scores["flagged"].sum() == count > 590


def test_a_portfolio_with_sectors_has_the_librarys_weights_and_risk(page, server):
    settings = {"transform": "log_returns", "missing": "impute"}
    fit = widecov.estimate(
        PRICES,
        method="blend",
        exposures=SECTORS,
        rhs=np.ones(40),
        outputs="solution,solution_sd",
        **settings,
    )
    solution = fit.frame("solution").iloc[0]
    risk = fit.solution_sd[0] / solution.sum()
    page.goto(server.url)
    for option, value in settings.items():
        page.select_option(f"#{option}", value)
    page.get_by_text("What you already know").click()
    page.set_input_files("#exposures", SECTORS)
    page.set_input_files("#file", PRICES)
    share = fit.parameters["knowledge"]["exposures"]
    expect(page.locator("#facts")).to_contain_text(f"weight on the exposures{share:.0%}")
    press(page, "Find the portfolio of least variance")
    page.get_by_label("Samples in a year").fill("252")
    shown = [risk, risk * np.sqrt(252), solution.sum() ** -0.5]
    expect(page.locator("#risk dd")).to_have_text([f"{100 * value:.3g}%" for value in shown])
    expect(page.locator("#risk-bars")).to_contain_text(f"+{196 * risk:.3g}%")
    expect(page.locator("#weights tbody tr").first).to_contain_text(solution.idxmax())
    weights = downloaded_table(page, "Download the weights (CSV)")["weight"]
    pd.testing.assert_series_equal(weights, solution / solution.sum(), check_names=False)

    press(page, "Compare methods")
    expect(page.locator("#comparison")).to_contain_text("with the exposures")
    press(page, "Remove")
    expect(page.locator("#result-settings")).not_to_contain_text("Exposures")
    expect(page.locator("#portfolio-result")).to_be_hidden()


def test_a_portfolio_with_no_error_bar_says_so_and_names_unnamed_variables(page, server):
    data = gaussian(30, 6) * [1, 1, 1, 1, 0.1, 1]
    page.goto(server.url)
    page.fill("#exclude", "2")
    page.get_by_text("More settings").click()
    page.fill("#more", "periods=12")
    upload(page, npy(data))
    press(page, "Find the portfolio of least variance")
    expect(page.locator("#weights tbody tr").first).to_contain_text("variable 5")
    expect(page.locator("#risk dt")).to_have_text(
        "volatility over 12 samples, by the estimate alone"
    )
    expect(page.locator("#risk-note")).to_contain_text("The risk on new samples is not known")


def test_a_portfolio_beside_covariates_is_said_to_have_only_its_residual_risk(page, server):
    page.goto(server.url)
    page.fill("#covariates", "1")
    upload(page, npy(gaussian(30, 6)))
    press(page, "Find the portfolio of least variance")
    expect(page.locator("#risk dt").first).to_contain_text("residual volatility")
    expect(page.locator("#portfolio-warnings")).to_contain_text("can be several times larger")


@pytest.mark.parametrize(
    ("array", "known"), [("prior", ar1(30, 0.9)), ("coordinates", np.arange(30.0)[:, None])]
)
def test_it_takes_a_prior_or_coordinates(page, server, array, known):
    data = gaussian(15, 30, rho=0.9)
    expected = widecov.estimate(data, method="blend", **{array: known})
    page.goto(server.url)
    upload(page, npy(data))
    page.get_by_text("What you already know").click()
    upload(page, npy(known), "known.npy", f"#{array}")
    expect(page.locator("#result-settings")).to_contain_text(f"{array.title()}: known.npy")
    with page.expect_download() as download:
        press(page, "Download")
    with np.load(download.value.path()) as saved:
        np.testing.assert_allclose(saved["covariance"], expected.covariance, rtol=1e-8)
    page.select_option("#method", "oas")
    press(page, "Estimate")
    expect(page.locator("#estimate-error")).to_contain_text("Set “Method: blend”")
