"""`Comparison`, the result of `compare` in the library and the client."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, overload

from widecov.calls import display, plots
from widecov.errors import listing
from widecov.typing import MethodChoice, MethodName, Notice, Standing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Methods = Sequence[MethodName | MethodChoice]

_COLUMNS = ("rank", "label", "log_likelihood", "stderr", "portfolio_volatility", "seconds", "error")
# A dict can be changed beyond what its views expect. It then shows as any other.
_WHEN_CHANGED = (KeyError, TypeError, ValueError)


class Comparison(dict[str, Any]):
    """A ranking of methods on the same data: the dict that `POST /v1/compare` returns.

    `results` has a row for each method, best first. `left_out` names any methods that were skipped
    to save time. Read its `warnings` too. `dict(ranking)` gives a plain dict, for a writer such as
    YAML's that takes no subclass.

    Each row of `results` has:
        rank, error: The method's place. One that failed comes last, with its `error`.
        method, label: The method's name, and that name with the parameters that you gave.
        standardize, robust, half_life: How the samples were treated for this method.
        knowledge: Which of `prior`, `coordinates` and `exposures` it was given.
        log_likelihood: The score, which is the log-likelihood of the held-out rows
            per sample and variable.
        stderr: The standard error of the gap between this score and the best one.
        portfolio_volatility: That of the method's minimum-variance portfolio on the held-out rows,
            per sample. It is None for `clr` and for complex data.
        seconds, parameters, losses: Those of the fit to all the rows. `losses` needs `truth`.
    """

    if TYPE_CHECKING:

        @overload  # type: ignore[no-overload-impl]
        def __getitem__(self, key: Literal["results"], /) -> list[Standing]: ...
        @overload
        def __getitem__(self, key: Literal["warnings"], /) -> list[Notice]: ...
        @overload
        def __getitem__(self, key: Literal["n_samples", "n_variables"], /) -> int: ...
        @overload
        def __getitem__(self, key: Literal["variables"], /) -> list[str] | None: ...
        @overload
        def __getitem__(self, key: Literal["left_out"], /) -> list[str]: ...
        @overload
        def __getitem__(self, key: str, /) -> Any: ...

    def __repr__(self) -> str:
        with suppress(*_WHEN_CHANGED):
            ranked = [display.scored_label(row) for row in self["results"] if not row["error"]]
            failed = len(self["results"]) - len(ranked)
            best = f"best first: {listing(ranked, limit=3)}" if ranked else ""
            return display.one_line("Comparison", self, best, f"{failed} failed" if failed else "")
        return super().__repr__()

    def _repr_html_(self) -> str | None:
        """Return the view that a notebook shows: the facts, and then the ranking."""
        with suppress(*_WHEN_CHANGED):
            rows: list[Any] = self["results"]
            columns = [key for key in _COLUMNS if any(row[key] is not None for row in rows)]
            ranking = display.html_table(([row[key] for key in columns] for row in rows), columns)
            return display.as_html("Comparison", self, ranking)
        return None

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw how far each method's score is below the best, and return matplotlib's axes.

        Args:
            ax: The axes to draw on. The default is a new figure.

        Example:
            >>> import numpy, widecov
            >>> data = numpy.random.default_rng(0).normal(size=(20, 50))
            >>> ax = widecov.compare(data, ["cholesky", "oas"]).plot()
            >>> [label.get_text().split()[0] for label in ax.get_yticklabels()]
            ['oas', 'cholesky']
        """
        return plots.plot_ranking(self["results"], ax)
