"""The graphical lasso on the correlations, with its penalty cross-validated when absent."""

from dataclasses import dataclass, field

import numpy as np

from widecov.core.estimators.graphical_lasso.solver import MOST_STEPS, Solution, solve
from widecov.core.forms import ExactPrecision, Form, Scaled
from widecov.core.forms.whitened import upper_root
from widecov.core.linalg import Array
from widecov.core.method import Estimate, Method
from widecov.core.samples.folds import FEWEST_SAMPLES, FOLDS, folds_of
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError
from widecov.vocabulary.warnings import FitWarning

_PATH = 0.6 ** np.arange(1, 10)  # down to 0.01
_TYPICAL_STEPS = 30


@dataclass(frozen=True)
class GraphicalLasso(Method):
    name = "graphical_lasso"
    best_for = "A network to read: its precision has exact zeros, for pairs that are not linked."
    source = (
        "Friedman, Hastie and Tibshirani (2008), Sparse inverse covariance estimation with the "
        "graphical lasso"
    )
    takes_weights = True
    costly = True
    takes_complex = False

    penalty: float | None = field(
        default=None,
        metadata={
            "description": "On the precision's entries off the diagonal, in units of correlation; "
            "more gives more zeros. Cross-validated when absent.",
            "minimum": 1e-4,
        },
    )

    @property
    def uses_folds(self) -> bool:
        return self.penalty is None

    def for_complex(self) -> Method:
        raise UnusableError(
            "invalid_option",
            "`graphical_lasso` takes no complex data: it would penalise real and imaginary parts "
            "apart, so its edges would depend on each variable's phase. Use method=blend, with "
            "outputs=links.",
        )

    def fit(self, sample: Sample) -> Estimate:
        penalty = self.penalty or _best_penalty(sample)
        path = _Path(sample)
        for larger in _PATH[penalty < 0.9 * _PATH]:
            path.advance(larger, rough=True)
        form, solution = path.advance(penalty, rough=False), path.solution
        edges = (np.count_nonzero(solution.precision) - sample.p) // 2
        gap = solution.gap if np.isfinite(solution.gap) else None
        parameters = {"penalty": penalty, "edges": int(edges), "duality_gap": gap}
        message = (
            f"The solver stopped after {MOST_STEPS:,} steps. The estimate is positive definite, "
            "but may be short of the optimum by `duality_gap`. A larger `penalty` is easier."
        )
        notices = () if solution.converged else (FitWarning.NOT_CONVERGED(message),)
        return Estimate(form, parameters, notices, GraphicalLasso(penalty))

    def operations(self, n: int, p: int) -> float:
        solves = 6 + (5 * FOLDS if self.uses_folds else 0)
        return super().operations(n, p) + solves * _TYPICAL_STEPS * (8.0 * p**3 + 2e3 * p * p + 1e6)

    def dense_matrices(self, p: int) -> int:
        return 36 + 3 * FOLDS * self.uses_folds

    def extra_floats(self, n: int, p: int) -> int:
        return n * p * self.uses_folds


class _Path:
    """Solutions for falling penalties, each the warm start of the next."""

    def __init__(self, sample: Sample) -> None:
        self._scale = np.sqrt(sample.positive_variances)
        unit = sample.values / (self._scale * np.sqrt(sample.m))
        self._correlation: Array = unit.T @ unit
        np.fill_diagonal(self._correlation, 1)
        self.solution = Solution.diagonal(self._correlation)

    def advance(self, penalty: float, *, rough: bool) -> Form:
        self.solution = solve(self._correlation, penalty, self.solution, rough=rough)
        precision = self.solution.precision
        return Scaled(ExactPrecision(upper_root(precision), precision), self._scale)


def _best_penalty(sample: Sample) -> float:
    """Down the path until the held-out likelihood falls; then the top of a parabola through it."""
    folds = [
        (_Path(fold.train), fold.test, fold.weights)
        for fold in (folds_of(sample) if sample.n >= FEWEST_SAMPLES else ())
    ]
    if not folds:
        return 1.0
    penalties, scores = [1.0, *_PATH], list[float]()
    for penalty in penalties:
        scores.append(
            sum(
                float(weights @ path.advance(penalty, rough=True).log_likelihood(test))
                for path, test, weights in folds
            )
        )
        # Until a penalty admits its first edge, the scores tie.
        if len(scores) > 1 and scores[-1] < scores[-2] - 1e-6:
            break
    best = int(np.argmax(np.round(np.subtract(scores, scores[0]), 6)))
    if best in (0, len(scores) - 1):
        return float(penalties[best])
    before, top, after = scores[best - 1 : best + 2]
    shift = (before - after) / (2 * (before - 2 * top + after))
    return float(f"{penalties[best] * _PATH[0] ** shift:.2g}")
