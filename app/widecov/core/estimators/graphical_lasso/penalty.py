"""The penalty whose graph has the least extended BIC (Foygel and Drton 2010).

A graph is scored by its own maximum likelihood. Scored by the lasso's shrunken fit, false edges
would be paid for by the smaller penalty that lets them in, since that also frees the true ones.

How well a graph can fit: the least tr(RΘ) − log det Θ over the precisions with its zeros.

That is p + log det W, for the W of greatest determinant that equals R on the edges and the
diagonal (Dempster 1972). Each column of W is a regression on its variable's neighbours.

Solutions for falling penalties, and the choice among them by cross-validation.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv
from scipy.special import betaincc

from widecov.core.estimators.graphical_lasso.solver import Solution, solve
from widecov.core.forms import ExactPrecision, Form, Scaled
from widecov.core.forms.whitened import upper_root
from widecov.core.linalg import Array, add_to_diagonal
from widecov.core.samples.folds import FEWEST_SAMPLES, folds_of
from widecov.core.samples.sample import Sample
from widecov.runtime.guard import checkpoint
from widecov.vocabulary.warnings import FitWarning, Notice

LEAST_PENALTY = 1e-4
_RATIO = 0.6
_PENALTIES = _RATIO ** np.arange(1, 10)  # down to 0.01
FROM_ONE: list[float] = [1.0, *_PENALTIES.tolist()]
# Where the solver may stop, to score or to start from, and to count the edges within about 5%.
_ROUGH, _FOR_COUNTING = 2e-2, 2e-4


class Path:
    """Each solution is the warm start of the next."""

    def __init__(self, sample: Sample) -> None:
        self._scale = np.sqrt(sample.positive_variances)
        unit = sample.values / (self._scale * np.sqrt(sample.m))
        self.correlation: Array = unit.T @ unit
        np.fill_diagonal(self.correlation, 1)
        self.solution = Solution.diagonal(self.correlation)

    def advance(self, penalty: float, rough: float = 0.0) -> "Path":
        self.solution = solve(self.correlation, penalty, self.solution, rough=rough)
        return self

    def descend_to(self, penalty: float) -> None:
        for larger in _PENALTIES[penalty < 0.9 * _PENALTIES]:
            self.advance(larger, _ROUGH)
        self.advance(penalty)

    @property
    def form(self) -> Form:
        precision = self.solution.precision
        return Scaled(ExactPrecision(upper_root(precision), precision), self._scale)

    @property
    def linked(self) -> NDArray[np.bool_]:
        """A rough solution has no zeros, but pulls with the whole penalty only at its edges."""
        solution = self.solution
        upper = np.triu((solution.precision != 0) & (np.abs(solution.pull) >= 1), 1)
        return np.asarray(upper | upper.T)

    @property
    def edges(self) -> int:
        return int(np.count_nonzero(self.linked)) // 2

    @property
    def top_penalty(self) -> float:
        """The least that leaves no edge, which is the largest correlation."""
        return float(np.abs(np.triu(self.correlation, 1)).max())


@dataclass(frozen=True)
class Choice:
    """With `path` left at the penalty's solution."""

    penalty: float
    steps: list[dict[str, float]]  # each penalty that was tried, with its edges and score
    doubts: tuple[Notice, ...] = ()


def by_folds(path: Path, sample: Sample) -> Choice:
    """The scores are held-out log-likelihoods per cell, in the caller's units."""
    totals, cells = _held_out(sample)
    penalty, steps, start = _top_of_parabola(totals), [], path.solution
    for tried, total in zip(FROM_ONE, totals, strict=False):
        edges = path.advance(tried, _FOR_COUNTING).edges
        score = total / cells - sample.log_scale / sample.p
        steps.append({"penalty": round(tried, 12), "edges": edges, "score": score})
    path.solution = start  # from those closer solutions, the solver sometimes stalls
    path.descend_to(penalty)
    return Choice(penalty, steps)


def _held_out(sample: Sample) -> tuple[list[float], float]:
    """The total for each penalty, down to the first at which it falls; and the cells scored."""
    folds = [
        (Path(fold.train), fold.test, fold.weights, fold.train.log_scale)
        for fold in (folds_of(sample) if sample.n >= FEWEST_SAMPLES else ())
    ]
    totals: list[float] = []
    for penalty in FROM_ONE if folds else ():
        totals.append(
            sum(
                float(weights @ (path.advance(penalty, _ROUGH).form.log_likelihood(test) - units))
                for path, test, weights, units in folds
            )
        )
        # Until a penalty admits its first edge, the scores tie.
        if len(totals) > 1 and totals[-1] < totals[-2] - 1e-6:
            break
    return totals, sample.p * sum(float(weights.sum()) for _, _, weights, _ in folds)


def _top_of_parabola(totals: list[float]) -> float:
    best = int(np.argmax(np.round(np.subtract(totals, totals[0]), 6))) if totals else 0
    if best in (0, len(totals) - 1):
        return FROM_ONE[best]
    before, top, after = totals[best - 1 : best + 2]
    shift = (before - after) / (2 * (before - 2 * top + after))
    return float(f"{FROM_ONE[best] * _RATIO**shift:.2g}")


_MOST_SWEEPS = 400
_PLAIN_SWEEPS = 8  # about how many pass before the moves are overshot by half


def least_misfit(correlation: Array, linked: NDArray[np.bool_], tolerance: float) -> float:
    """From below, until a sweep adds less than `tolerance`. R is positive definite."""
    joined = np.flatnonzero(linked.any(axis=0))  # `linked` has no diagonal
    block = np.ix_(joined, joined)
    completed = correlation[block]
    neighbours = [np.flatnonzero(row) for row in linked[block]]
    log_det = -np.inf
    for sweep in range(_MOST_SWEEPS):
        checkpoint()
        # Any factor below 2 raises the determinant, and smooth data need one near 2.
        overshoot = 2 - 1 / (1 + sweep / _PLAIN_SWEEPS)
        for variable, own in enumerate(neighbours):
            rows, column = completed[own], completed[variable]
            move = dposv(rows[:, own], column[own])[1] @ rows - column
            move[variable] = move[own] = 0
            column += overshoot * move
            completed[:, variable] = column
        last, log_det = log_det, float(np.linalg.slogdet(completed)[1])
        if log_det - last < tolerance:
            break
    return len(linked) + log_det + float(np.log(np.delete(np.diagonal(correlation), joined)).sum())


_PAIRS_A_VARIABLE = (0.5, 1, 2, 4)
_HALVINGS = 5
_SCORE_TOLERANCE = 1e-3
_RIDGE = 1e-3  # over n, on R's diagonal; or an edge between copies would fit infinitely well
_MOST_N = 1e6  # beyond which that ridge would near the rounding
_NEIGHBOURS_A_DEGREE = 0.5  # with more on average, a graph fits well by interpolating the rows
_BY_CHANCE = 1 / 3  # of the edges
_WEAKENED = 0.4


def by_extended_bic(path: Path, sample: Sample, gamma: float) -> Choice:
    search = _Search(path, sample, gamma)
    for penalty in _coarse(path):
        if not search.visit(penalty):
            break
    for _ in range(_HALVINGS):
        best, path.solution = search.best, search.solution
        tried = sorted(search.tried)
        above, below = tried[tried.index(best) + 1 :], tried[: tried.index(best)]
        for neighbour in above[:1] + below[-1:]:
            search.visit(math.sqrt(best * neighbour))
    path.solution = search.solution
    steps = [search.steps[penalty] for penalty in sorted(search.steps, reverse=True)]
    return Choice(search.best, steps, _doubts(path, search, sample.degrees))


def _coarse(path: Path) -> list[float]:
    """Where correlations crowd below the largest, a fixed ratio steps over every sparse graph."""
    p = len(path.correlation)
    sizes = np.sort(np.abs(path.correlation[np.triu_indices(p, 1)]))[::-1]
    passed = [sizes[int(each * p)] for each in _PAIRS_A_VARIABLE if each * p < len(sizes) - 1]
    least = FROM_ONE[-1] * path.top_penalty
    tried = [share * path.top_penalty for share in FROM_ONE]
    return sorted(tried + [size for size in passed if size > least], reverse=True)


class _Search:
    def __init__(self, path: Path, sample: Sample, gamma: float) -> None:
        self._path, self._n = path, sample.effective_samples
        self._ridged = add_to_diagonal(path.correlation.copy(), _RIDGE / min(self._n, _MOST_N))
        self.varying = max(int(np.count_nonzero(sample.variances)), 1)
        self._price = math.log(self._n) + 4 * gamma * math.log(self.varying)
        self._most_edges = _NEIGHBOURS_A_DEGREE * sample.degrees * self.varying / 2
        self._scores: dict[bytes, float] = {}  # by graph
        self.tried: set[float] = set()
        self.steps: dict[float, dict[str, float]] = {}
        self.solution = path.solution  # at the best penalty

    @property
    def best(self) -> float:
        """Of those that give one graph, the least shrinks its edges least."""
        return min(self.steps, key=lambda penalty: (self.steps[penalty]["score"], penalty))

    def visit(self, penalty: float) -> bool:
        """Whether its graph is sparse enough to be scored."""
        # Clear of any correlation that it equals, and such that it can be sent back as it reads.
        penalty = max((math.floor(penalty * 1e6 + 1e-3) + 1) / 1e6, LEAST_PENALTY)
        if penalty in self.tried:
            return penalty in self.steps
        self.tried.add(penalty)
        path = self._path.advance(penalty)
        if (edges := path.edges) > self._most_edges:
            return False
        linked = path.linked
        if (graph := np.packbits(linked).tobytes()) not in self._scores:
            misfit = least_misfit(self._ridged, linked, _SCORE_TOLERANCE / self._n)
            self._scores[graph] = self._n * misfit + self._price * edges
        self.steps[penalty] = {"penalty": penalty, "edges": edges, "score": self._scores[graph]}
        if self.best == penalty:
            self.solution = path.solution
        return True


def _doubts(path: Path, search: _Search, degrees: float) -> tuple[Notice, ...]:
    p, best, edges = search.varying, search.best, path.edges
    if not edges:
        message = (
            "The extended BIC chose no edge, so the estimate is diagonal, though correlations in "
            f"the sample reach {path.top_penalty:.2f}. Either the variables are independent, or "
            "the samples are too few to show their links. Lower `gamma`, or use select=folds."
        )
        return (FitWarning.NO_EDGES(message),) * (p > 1)
    found, score = [], search.steps[best]["score"]
    withstood = max(penalty for penalty, step in search.steps.items() if step["score"] == score)
    # Of independent variables, a squared correlation is Beta(1/2, (degrees − 1) / 2).
    chance = p * (p - 1) / 2 * betaincc(0.5, max(degrees - 1, 1e-9) / 2, withstood**2)
    if chance > _BY_CHANCE * edges:
        message = (
            f"Many of the {edges:,} edges may be false: at this penalty, independent variables "
            f"would have about {chance:,.1f} by chance. Raise `gamma`, or pick a larger `penalty` "
            "from `parameters.path`."
        )
        found.append(FitWarning.MANY_EDGES(message))
    if best > _WEAKENED:
        message = (
            f"The penalty takes {best:.2f} off the correlation of each linked pair, so the "
            "edges look far weaker than they are. For their sizes, or a covariance to compute "
            "with, use select=folds or method=blend."
        )
        found.append(FitWarning.WEAKENED_EDGES(message))
    return tuple(found)
