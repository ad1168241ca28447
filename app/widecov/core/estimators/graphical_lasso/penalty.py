"""Choosing the graphical lasso's penalty, by cross-validation or by the extended BIC.

`folds` scores penalties from 1 down to 0.01, each 0.6 of the last, by held-out log-likelihood. It
stops when that falls, and takes the top of a parabola through the best three.

`ebic` tries ten penalties from the largest correlation down to a hundredth of it, and the four that
p / 2, p, 2p and 4p correlations exceed. It then halves the steps on both sides of the best five
times. In its score, p counts the variables that vary. n is the effective number of rows, after
linked rows are merged and less those that `covariates` or `ddof` use up. R gains 0.001 / n on its
diagonal, or 1e-9 if that is more, so that every graph has a most likely precision. The estimate is
still the lasso's, at the least penalty tried that gives the best graph.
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
_RATIO = 0.6  # of each penalty to the last
_PENALTIES = _RATIO ** np.arange(1, 10)  # down to 0.01
_FROM_ONE: list[float] = [1.0, *_PENALTIES.tolist()]
# Where the solver may stop, to score or to start from, and to count the edges within about 5%.
_ROUGH, _FOR_COUNTING = 2e-2, 2e-4

_MOST_SWEEPS = 400  # of `least_misfit`, over all the columns
_PLAIN_SWEEPS = 8  # about how many pass before the moves are overshot by half

# The first penalties tried include those exceeded by this many correlations for each variable.
_PAIRS_A_VARIABLE = (0.5, 1, 2, 4)
_HALVINGS = 5  # of the steps on both sides of the best penalty
_SCORE_TOLERANCE = 1e-3
_RIDGE = 1e-3  # over n, on R's diagonal; or an edge between copies would fit infinitely well
_MOST_N = 1e6  # beyond which that ridge would near the rounding
_NEIGHBOURS_A_DEGREE = 0.5  # with more on average, a graph fits well by interpolating the rows
_BY_CHANCE = 1 / 3  # the share of edges due to chance that is warned of
_WEAKENED = 0.4  # a penalty above this is warned of


class PenaltyPath:
    """The lasso's solutions for one sample as the penalty moves, each the next one's warm start."""

    def __init__(self, sample: Sample) -> None:
        self._scale = np.sqrt(sample.positive_variances)
        unit = sample.values / (self._scale * np.sqrt(sample.m))
        self.correlation: Array = unit.T @ unit
        np.fill_diagonal(self.correlation, 1)
        self.solution = Solution.diagonal(self.correlation)

    def advance(self, penalty: float, rough: float = 0.0) -> "PenaltyPath":
        """Solve the graphical lasso for this penalty from the last solution, and return self.

        Unless `rough` is 0, the solver stops early, at that relative change.
        """
        self.solution = solve(self.correlation, penalty, self.solution, rough=rough)
        return self

    def descend_to(self, penalty: float) -> None:
        """Solve exactly for this penalty, by way of rough solutions for larger ones."""
        for larger in _PENALTIES[penalty < 0.9 * _PENALTIES]:
            self.advance(larger, _ROUGH)
        self.advance(penalty)

    @property
    def form(self) -> Form:
        """The current solution as a covariance, in the sample's units."""
        precision = self.solution.precision
        return Scaled(ExactPrecision(upper_root(precision), precision), self._scale)

    @property
    def linked(self) -> NDArray[np.bool_]:
        """The current graph (p × p): True for each pair of variables that has an edge.

        A solution that was stopped early has no exact zeros, so an edge must also have a
        subgradient (`pull`) of full size.
        """
        solution = self.solution
        upper = np.triu((solution.precision != 0) & (np.abs(solution.pull) >= 1), 1)
        return np.asarray(upper | upper.T)

    @property
    def edges(self) -> int:
        """The number of edges in the current graph."""
        return int(np.count_nonzero(self.linked)) // 2

    @property
    def top_penalty(self) -> float:
        """The least penalty that leaves no edge, which is the largest correlation."""
        return float(np.abs(np.triu(self.correlation, 1)).max())


@dataclass(frozen=True)
class PenaltyChoice:
    """A chosen penalty, with the steps of its search and any warnings."""

    penalty: float
    steps: list[dict[str, float]]  # each penalty that was tried, with its edges and score
    notices: tuple[Notice, ...] = ()


def choose_by_folds(path: PenaltyPath, sample: Sample) -> PenaltyChoice:
    """Choose the penalty by cross-validation, and leave `path` at its solution.

    The scores are held-out log-likelihoods per cell, in the caller's units.
    """
    totals, cells = _held_out_totals(sample)
    penalty, steps, start = _top_of_parabola(totals), [], path.solution
    for tried, total in zip(_FROM_ONE, totals, strict=False):
        edges = path.advance(tried, _FOR_COUNTING).edges
        score = total / cells - sample.log_scale / sample.p
        steps.append({"penalty": round(tried, 12), "edges": edges, "score": score})
    path.solution = start  # from those closer solutions, the solver sometimes stalls
    path.descend_to(penalty)
    return PenaltyChoice(penalty, steps)


def _held_out_totals(sample: Sample) -> tuple[list[float], float]:
    """Return the held-out log-likelihood, summed over folds, of each of ever smaller penalties.

    The list ends with the first total that falls. With it comes the number of cells scored.
    """
    folds = [
        (PenaltyPath(fold.train), fold.test, fold.weights, fold.train.log_scale)
        for fold in (folds_of(sample) if sample.n >= FEWEST_SAMPLES else ())
    ]
    totals: list[float] = []
    for penalty in _FROM_ONE if folds else ():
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
    """Return the best penalty, by a parabola through the highest score and its two neighbours.

    `totals` are the held-out log-likelihoods of the leading penalties of `_FROM_ONE`.
    """
    best = int(np.argmax(np.round(np.subtract(totals, totals[0]), 6))) if totals else 0
    if best in (0, len(totals) - 1):
        return _FROM_ONE[best]
    before, top, after = totals[best - 1 : best + 2]
    shift = (before - after) / (2 * (before - 2 * top + after))
    return float(f"{_FROM_ONE[best] * _RATIO**shift:.2g}")


def choose_by_extended_bic(path: PenaltyPath, sample: Sample, gamma: float) -> PenaltyChoice:
    """Choose the penalty whose graph has the least extended BIC, and leave `path` at its solution.

    For E edges that is n (tr(RΘ) − log det Θ) + E (log n + 4 gamma log p) (Foygel and Drton 2010).
    Θ is the graph's own maximum likelihood. Scored by the lasso's shrunken fit, false edges would
    be paid for by the smaller penalty that lets them in, since that also frees the true ones.
    """
    search = _BicSearch(path, sample, gamma)
    for penalty in _first_penalties(path):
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
    return PenaltyChoice(search.best, steps, _graph_warnings(path, search, sample.degrees))


def _first_penalties(path: PenaltyPath) -> list[float]:
    """List the penalties that the search by extended BIC tries first, in descending order.

    They are a geometric series, and a few of the correlations themselves. Where correlations crowd
    below the largest, the series alone would step over every sparse graph.
    """
    p = len(path.correlation)
    sizes = np.sort(np.abs(path.correlation[np.triu_indices(p, 1)]))[::-1]
    passed = [sizes[int(each * p)] for each in _PAIRS_A_VARIABLE if each * p < len(sizes) - 1]
    least = _FROM_ONE[-1] * path.top_penalty
    tried = [share * path.top_penalty for share in _FROM_ONE]
    return sorted(tried + [size for size in passed if size > least], reverse=True)


class _BicSearch:
    """The penalties that have been tried, each with the extended BIC of its graph."""

    def __init__(self, path: PenaltyPath, sample: Sample, gamma: float) -> None:
        self._path, self._n = path, sample.effective_samples
        self._ridged = add_to_diagonal(path.correlation.copy(), _RIDGE / min(self._n, _MOST_N))
        self.varying = max(int(np.count_nonzero(sample.variances)), 1)
        self._edge_cost = math.log(self._n) + 4 * gamma * math.log(self.varying)
        self._most_edges = _NEIGHBOURS_A_DEGREE * sample.degrees * self.varying / 2
        self._scores: dict[bytes, float] = {}  # by graph
        self.tried: set[float] = set()
        self.steps: dict[float, dict[str, float]] = {}
        self.solution = path.solution  # at the best penalty

    @property
    def best(self) -> float:
        """The penalty with the lowest extended BIC so far; the smallest one if several tie."""
        return min(self.steps, key=lambda penalty: (self.steps[penalty]["score"], penalty))

    def visit(self, penalty: float) -> bool:
        """Solve for a penalty and record its graph's extended BIC; return False if too dense."""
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
            self._scores[graph] = self._n * misfit + self._edge_cost * edges
        self.steps[penalty] = {"penalty": penalty, "edges": edges, "score": self._scores[graph]}
        if self.best == penalty:
            self.solution = path.solution
        return True


def least_misfit(correlation: Array, linked: NDArray[np.bool_], tolerance: float) -> float:
    """Return the least tr(RΘ) − log det Θ over the precisions with a graph's zeros.

    R is the positive definite `correlation`, and `linked` the graph (both p × p). The least is p +
    log det W, for the W of greatest determinant that equals R on the edges and the diagonal
    (Dempster 1972). Each column of W is a regression on its variable's neighbours. Sweeps over the
    columns near it from below, until one adds less than `tolerance`.
    """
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


def _graph_warnings(path: PenaltyPath, search: _BicSearch, degrees: float) -> tuple[Notice, ...]:
    """Warn if the chosen graph has no edge, many edges by chance, or much weakened edges."""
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
