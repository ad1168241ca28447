"""Drawing a correlation map, a spectrum or a ranking of methods with matplotlib.

matplotlib is slow to load, so it is imported only when something is drawn.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from widecov.calls.display import scored_label
from widecov.errors import UnusableError, quote
from widecov.typing import Standing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind = Literal["correlation", "spectrum"]

_MOST_SHOWN = 400  # variables in a map, as in a model's overview
_MOST_TICKS, _LONGEST_TICK = 32, 20
_AMONG_SENT = "place among the variables that were sent, from 0"
_AMONG_KEPT = "place in the estimate, from 0"


def require_kind(kind: str) -> None:
    """Refuse a kind of plot that does not exist."""
    if kind not in get_args(PlotKind):
        raise UnusableError(
            "invalid_option", f"`kind` must be 'correlation' or 'spectrum'; it is {quote(kind)}."
        )


def plot_outputs(kind: PlotKind, fields: Mapping[str, Any], ax: "Axes | None") -> "Axes":
    """Draw an estimate's correlations or eigenvalues, from the outputs among its `fields`."""
    require_kind(kind)
    return _plot_correlations(fields, ax) if kind == "correlation" else _plot_spectrum(fields, ax)


def _plot_correlations(fields: Mapping[str, Any], ax: "Axes | None") -> "Axes":
    """Draw the map of an estimate's `correlation`, or else of its `covariance` scaled to one."""
    matrix = fields["covariance"] if fields["correlation"] is None else fields["correlation"]
    if matrix is None:
        raise _lacking("a correlation map", "`covariance` or `correlation`")
    shown = np.linspace(0, len(matrix) - 1, min(len(matrix), _MOST_SHOWN)).round().astype(int)
    block, names = matrix[np.ix_(shown, shown)], fields["variables"] or fields["subset"]
    deviations = np.sqrt(np.diagonal(block).real)
    labels = [str(names[place] if names else place) for place in shown]
    block = block / deviations / deviations[:, None]
    ax = _draw_map(block, labels, len(matrix), fields["method"], ax)
    ax.set_xlabel("" if fields["variables"] else _AMONG_SENT if names else _AMONG_KEPT)
    return ax


def _plot_spectrum(fields: Mapping[str, Any], ax: "Axes | None") -> "Axes":
    """Draw an estimate's `eigenvalues`, or else those of its whole `covariance` or `components`."""
    total, values, covariance = fields["n_variables"], fields["eigenvalues"], fields["covariance"]
    if values is None and covariance is not None and len(covariance) == total:
        values = np.linalg.eigvalsh(covariance)[::-1]
    if values is None and fields["components"]:
        values = fields["components"]["eigenvalues"]
    if values is None:
        raise _lacking("a spectrum", "`eigenvalues`, `components` or the whole `covariance`")
    return _draw_spectrum(values, total, fields["method"], ax)


def plot_overview(kind: PlotKind, fields: Mapping[str, Any], ax: "Axes | None") -> "Axes":
    """Draw a model's correlations or eigenvalues. `fields` are its own and its overview's."""
    total, method = fields["n_variables"], fields["method"]
    if kind == "spectrum":
        return _draw_spectrum(np.asarray(fields["eigenvalues"]), total, method, ax)
    labels = fields["variables"] or [str(number - 1) for number in fields["positions"]]
    correlation = np.asarray(fields["correlation"], complex if fields.get("complex") else float)
    ax = _draw_map(correlation, labels, total, method, ax)
    ax.set_xlabel("" if fields["variables"] else _AMONG_SENT)
    return ax


def plot_ranking(results: Sequence[Standing], ax: "Axes | None") -> "Axes":
    """Draw how far each method's held-out log-likelihood is below the best, which is at the top."""
    ax = _axes(ax, (7, 1.6 + 0.28 * len(results)))
    scores = np.array([row["log_likelihood"] for row in results], float)
    gaps, errors = scores[0] - scores, np.array([row["stderr"] or 0 for row in results])
    ax.errorbar(gaps, range(len(results)), xerr=2 * errors, fmt="o", capsize=3)
    ax.axvline(0, color="grey", linewidth=0.8)
    # One poor method can be a thousand times further behind than the runner-up.
    sizes = (gaps + 2 * errors)[gaps > 0]
    if len(sizes) and sizes.max() > 20 * sizes.min():
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(sizes.min())))
        ax.autoscale(axis="x")
    ax.set_yticks(range(len(results)), list(map(scored_label, results)), parse_math=False)
    ax.set_ylim(len(results) - 0.5, -0.5)
    ax.set_xlabel("held-out log-likelihood per cell, below the best\n(± 2 standard errors)")
    ax.grid(alpha=0.25)
    return ax


def _lacking(plot: str, outputs: str) -> UnusableError:
    """Return the error for a plot whose outputs were not asked for."""
    return UnusableError(
        "invalid_option",
        f"To draw {plot}, ask for {outputs} among the `outputs`. A model from `fit` draws either "
        "plot at any width.",
    )


def _axes(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """Return the caller's axes, or else those of a new figure of this size in inches."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _draw_map(
    correlation: NDArray[Any], labels: Sequence[str], total: int, method: str, ax: "Axes | None"
) -> "Axes":
    """Draw the correlations among some of `total` variables; complex ones by their size."""
    ax, is_complex = _axes(ax, (7, 6)), correlation.dtype.kind == "c"
    cells = np.abs(correlation) if is_complex else correlation
    image = ax.imshow(cells, "Reds" if is_complex else "RdBu_r", vmin=is_complex - 1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="size of correlation" if is_complex else "correlation")
    places = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    ticks = [labels[place][:_LONGEST_TICK] for place in places]
    # Without `parse_math`, a name with two dollar signs would be read as a formula.
    ax.set_xticks(places, ticks, rotation=90, fontsize=8, parse_math=False)
    ax.set_yticks(places, ticks, fontsize=8, parse_math=False)
    thinned = f", {len(labels):,} evenly spaced variables of {total:,}" * (len(labels) < total)
    ax.set_title(method + thinned, parse_math=False)
    return ax


def _draw_spectrum(values: NDArray[Any], total: int, method: str, ax: "Axes | None") -> "Axes":
    """Draw the largest eigenvalues of an estimate of `total` variables, on a log scale."""
    ax = _axes(ax, (6.4, 4))
    label = method + f", the {len(values):,} largest of {total:,}" * (len(values) < total)
    ax.plot(np.arange(1, len(values) + 1), values, marker=".", label=label)
    ax.set(yscale="log", xlabel="number, from the largest", ylabel="eigenvalue")
    ax.grid(alpha=0.25)
    for text in ax.legend().get_texts():
        text.set_parse_math(False)
    return ax
