"""Drawing the manual's pictures. Those of a guide show what its own examples computed."""

import contextlib
import io
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from playwright.sync_api import Browser, expect

import widecov
from docs.tools.examples import ROOT
from widecov.client import Client

PRESETS = ("risk_vs_condition", "risk_vs_samples", "risk_vs_eta", "sinr_vs_snapshots")


def _portfolio(weights: pd.Series, **_) -> Figure:
    panel = Figure((9, 3.2), layout="constrained").subplots()
    sectors = pd.read_csv(ROOT / "examples" / "sectors.csv", index_col=0)["sector"]
    for sector, own in weights.groupby(sectors, sort=False):
        panel.bar(own.index, 100 * own, label=sector)
    panel.axhline(0, color="black", linewidth=0.6)
    panel.tick_params("x", rotation=90, labelsize=8)
    panel.set(ylabel="weight, %", xmargin=0.01)
    panel.legend(ncols=4, frameon=False)
    return panel.figure


def _outliers(flagged: pd.DataFrame, surprises: pd.DataFrame, **_) -> Figure:
    above, below = Figure((9, 5), layout="constrained").subplots(2, sharex=True)
    trusted = pd.read_csv(ROOT / "examples" / "spectra.csv")[surprises.columns]
    wavelengths = [int(name.removeprefix("nm")) for name in surprises.columns]
    above.plot(wavelengths, trusted.T, color="0.8", linewidth=0.7)[0].set_label("trusted lots")
    above.plot(wavelengths, flagged[surprises.columns].iloc[0], "tab:red", label=flagged.index[0])
    above.set(ylabel="absorbance")
    above.legend(frameon=False)
    below.bar(wavelengths, surprises.iloc[0], width=6, color="tab:red")
    below.set(xlabel="wavelength, nm", ylabel="surprise, standard deviations")
    return above.figure


def _network(edges: pd.DataFrame, false: pd.Series, **_) -> Figure:
    panel = Figure((9, 3), layout="constrained").subplots()
    genes, places = sorted({*edges["first"], *edges["second"]}), {}
    for centre, kind in zip((0, 3, 6), ("cycle", "stress", "gene"), strict=True):
        own = [gene for gene in genes if gene.startswith(kind)]  # each kind on a circle
        for gene, angle in zip(own, np.linspace(0, 2 * np.pi, len(own), False), strict=True):
            places[gene] = (centre + np.sin(angle), np.cos(angle))
    for edge, is_false in zip(edges.itertuples(), false, strict=True):
        ends = np.array([places[edge.first], places[edge.second]])
        panel.plot(*ends.T, "--" if is_false else "-", color="tab:red" if is_false else "tab:blue")
    for gene, place in places.items():
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "0.6"}
        panel.text(*place, gene, ha="center", va="center", bbox=box)
    panel.set(xlim=(-1.4, 7.4), ylim=(-1.15, 1.15))
    panel.axis("off")
    return panel.figure


def _prediction(new: pd.DataFrame, predicted: pd.Series, error_bar: pd.Series, **_) -> Figure:
    panel = Figure((5.5, 4.5), layout="constrained").subplots()
    panel.errorbar(new["sugar"], predicted, 2 * error_bar, fmt="o", markersize=4, linewidth=0.8)
    panel.axline((12, 12), slope=1, color="0.6", linewidth=0.8)
    panel.set(xlabel="measured sugar", ylabel="predicted sugar")
    return panel.figure


GUIDES = {
    "portfolio": _portfolio,
    "outliers": _outliers,
    "network": _network,
    "prediction": _prediction,
}


def draw_guide(name: str, variables: dict, folder: Path) -> None:
    """Draw a guide's picture from the `variables` that its examples left."""
    GUIDES[name](**variables).savefig(folder / f"{name}.png", dpi=90)


def draw_methods(folder: Path) -> None:
    """Draw what several methods make of the same 30 samples: their correlations and eigenvalues."""
    random, places = np.random.default_rng(0), np.arange(60)
    drivers = np.array([np.full(60, 0.6), np.where(places < 30, 0.5, -0.5), places // 10 % 2 * 0.6])
    truth = drivers.T @ drivers + 0.7 ** abs(places[:, None] - places)
    samples = random.multivariate_normal(np.zeros(60), truth, 30, method="cholesky")
    methods = ("cholesky", "ledoit_wolf", "spectral", "factor", "banded_precision", "blend")
    found = {"the truth": truth, "the sample": np.cov(samples, rowvar=False)}
    found |= {method: widecov.estimate(samples, method=method).covariance for method in methods}

    maps = Figure((10, 5), layout="constrained")
    for panel, (title, covariance) in zip(maps.subplots(2, 4).flat, found.items(), strict=True):
        deviations = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(deviations, deviations)
        cells = panel.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    maps.colorbar(cells, ax=maps.axes, label="correlation", shrink=0.7)
    maps.savefig(folder / "methods.png", dpi=90)

    panel = Figure((7.5, 4), layout="constrained").subplots()
    styles = {"the truth": "k-", "the sample": "k:"}
    for title in (*styles, "cholesky", "ledoit_wolf", "spectral", "blend"):
        values = np.linalg.eigvalsh(found[title])[::-1]
        values = values[values > 1e-9]  # half of the sample's are zero
        panel.semilogy(1 + places[: len(values)], values, styles.get(title, "-"), label=title)
    panel.set(xlabel="rank", ylabel="eigenvalue")
    panel.legend(ncols=2, frameon=False)
    panel.figure.savefig(folder / "eigenvalues.png", dpi=90)


def draw_scripts(folder: Path) -> None:
    """Run the scripts in examples/ that draw a picture of their own."""
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        for script in ("beamforming.py", "knowledge.py"):
            runpy.run_path(str(ROOT / "examples" / script))


def draw_studies(url: str, folder: Path, trials: int = 100) -> None:
    """Run each preset study on the server at `url`, and save the server's own plot of it."""
    with Client(url) as client:
        for preset in PRESETS:
            job = client.wait(client.submit({"preset": preset, "trials": trials})["id"])
            (folder / f"{preset}.png").write_bytes(client.plot(job["id"], format="png"))


def draw_console(browser: Browser, url: str, folder: Path) -> None:
    """Take a picture of the console with its example, down to the end of the first figures."""
    page = browser.new_page(viewport={"width": 1100, "height": 800})
    page.goto(url)
    page.get_by_role("button", name="Use the example").click()
    for part in ("#preview-table", "#links"):
        expect(page.locator(part)).to_be_visible(timeout=60_000)
    box = page.locator("#result figure").first.bounding_box()
    shown = {"x": 0, "y": 0, "width": 1100, "height": box["y"] + box["height"] + 12}
    page.screenshot(path=folder / "console.png", clip=shown, full_page=True)
    page.close()
