"""Plots of a study's risks, as curves or dots with error bands."""

import io
import itertools
import threading
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from widecov.simulation.results import ResultRow
from widecov.simulation.spec import SimulationSpec

_AXIS_TITLES = {
    "p": "variables, p",
    "n": "samples, n",
    "eta": "share of large eigenvalues, η",
    "condition": "condition number",
    "rho": "correlation of neighbours, ρ",
    "interferers": "interferers",
    "power_db": "power of each interferer, dB",
}
_SYMBOLS = {"eta": "η", "rho": "ρ"}
_LOSS_TITLES = {
    "stein": "Stein risk",
    "inverse_stein": "inverse Stein risk",
    "frobenius": "Frobenius risk",
    "minimum_variance": "minimum-variance risk",
    "sinr": "SINR loss, dB",
}
_MARKERS = "osD^v<>PXh"
_MOST_PANELS = 12
_drawing = threading.Lock()  # matplotlib's font and text caches are not thread-safe


def draw_risks(
    spec: SimulationSpec,
    rows: Sequence[ResultRow],
    loss: str,
    x: str | None,
    image_format: str,
    narrow: bool = False,
) -> bytes:
    """Return an image of the mean `loss` of each method against the study's axis `x`.

    There is one panel for each setting of the other axes. `x` is the longest axis unless given. A
    `narrow` image has its panels below one another, so that a phone can show it whole.
    """
    grid = spec.grid()
    x = x or max(reversed(grid), key=lambda axis: len(grid[axis]))
    others = [axis for axis in grid if axis != x] if len(grid[x]) > 1 else list(grid)
    settings = list(itertools.product(*(grid[axis] for axis in others)))
    shown = settings[:_MOST_PANELS]
    rows = [row for row in rows if row["loss"] == loss and row["mean"] is not None]
    spanned = [row["mean"] for row in rows if loss != "sinr"]  # decibels are logarithms already
    labels = [method.label for method in spec.methods]
    columns = 1 if narrow else min(len(shown), 2 if len(shown) <= 4 else 3)
    lines = -(-len(shown) // columns)
    size = (4.2, 3.2 * lines + 1.6) if narrow else (max(7, 5.2 * columns), 3.9 * lines + 1)

    with _drawing:
        figure = Figure(figsize=size, layout="constrained")
        first = None
        for index, setting in enumerate(shown):
            panel = figure.add_subplot(lines, columns, index + 1, sharey=first)
            first = first or panel
            fixed = dict(zip(others, setting, strict=True))
            chosen = [row for row in rows if all(row[key] == fixed[key] for key in fixed)]
            title = ", ".join(f"{_SYMBOLS.get(key, key)} = {fixed[key]:g}" for key in fixed)
            panel.set_title(title, fontsize=10)
            panel.grid(alpha=0.25)
            risk = f"{_LOSS_TITLES[loss]} (± 2 standard errors)"
            if len(grid[x]) > 1:
                _draw_curves(panel, chosen, labels, x, grid[x])
                is_snapshots = x == "n" and spec.population.kind == "array"
                panel.set(xlabel="snapshots, n" if is_snapshots else _AXIS_TITLES[x], ylabel=risk)
                _choose_scale(panel.yaxis, spanned)
            else:
                _draw_dots(panel, chosen, labels)
                panel.set(xlabel=risk, ylabel="method")
                _choose_scale(panel.xaxis, spanned)
            if not chosen:
                panel.text(0.5, 0.5, "no results yet", ha="center", transform=panel.transAxes)
        if first and len(grid[x]) > 1:
            handles = first.get_legend_handles_labels()
            across = 1 if narrow else 1 + columns
            figure.legend(*handles, loc="outside lower center", ncols=across, frameon=False)
        if len(settings) > len(shown):
            figure.suptitle(f"The first {len(shown)} of {len(settings)} panels")
        image = io.BytesIO()
        figure.savefig(image, format=image_format, dpi=110)
    return image.getvalue()


def _means_and_bands(rows: Sequence[ResultRow]) -> tuple[np.ndarray, np.ndarray]:
    """Return each result's mean loss, and its error band's half-width: two standard errors."""
    mean = np.array([row["mean"] for row in rows])
    return mean, np.array([2 * (row["stderr"] or 0) for row in rows])


def _draw_curves(
    panel: Axes, rows: list[ResultRow], labels: list[str], x: str, ticks: list[float]
) -> None:
    """Draw each method's mean loss against the study's axis `x`, with an error band.

    The oracle's exact risk, where it is known, is a dotted line.
    """
    for index, label in enumerate(labels):
        series = sorted((row for row in rows if row["label"] == label), key=lambda row: row[x])
        at, (mean, band) = [row[x] for row in series], _means_and_bands(series)
        color = colormaps["tab10"](index % 10)
        # Hollow markers of different shapes keep curves apart where they coincide.
        marker = _MARKERS[(index + index // 10) % 10]
        panel.plot(at, mean, marker=marker, color=color, label=label, fillstyle="none", lw=1.3)
        panel.fill_between(at, mean - band, mean + band, color=color, alpha=0.2, lw=0)
    if any("exact" in row for row in rows):
        exact = sorted({(row[x], row["exact"]) for row in rows if "exact" in row})
        panel.plot(*zip(*exact, strict=True), "k:", lw=1.2, label="oracle, exact")
    _choose_scale(panel.xaxis, ticks)
    if len(ticks) <= 12:
        panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        panel.set_xticks([], minor=True)


def _draw_dots(panel: Axes, rows: list[ResultRow], labels: list[str]) -> None:
    """Draw each method's mean loss as a dot with an error bar, one method to a line."""
    mean, band = _means_and_bands(rows)
    panel.errorbar(
        mean, [labels.index(row["label"]) for row in rows], xerr=band, fmt="o", capsize=3
    )
    panel.set_yticks(range(len(labels)), labels)
    panel.set_ylim(len(labels) - 0.5, -0.5)


def _choose_scale(axis: Axis, values: Sequence[float]) -> None:
    """Make an axis logarithmic if its values are positive and span more than a decade."""
    if values and min(values) > 0 and max(values) > 10 * min(values):
        # A panel that is still empty has no positive limits of its own.
        limits = max(min(values) / 1.3, 1e-300), min(1.3 * max(values), 1e300)
        name = axis.axis_name  # type: ignore[attr-defined]
        axis.axes.set(**{f"{name}lim": limits, f"{name}scale": "log"})
        steps = (1, 2, 5) if max(values) < 1e3 * min(values) else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
