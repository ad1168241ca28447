"""The graphical lasso on the correlations, with its penalty chosen when absent."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from widecov.core.estimators.graphical_lasso.penalty import (
    LEAST_PENALTY,
    PenaltyChoice,
    PenaltyPath,
    choose_by_extended_bic,
    choose_by_folds,
)
from widecov.core.estimators.graphical_lasso.solver import MOST_STEPS, step_operations
from widecov.core.method import Estimate, Method, Price
from widecov.core.number_fields import REAL, NumberField
from widecov.core.samples.folds import FOLDS
from widecov.core.samples.sample import Sample
from widecov.core.treatments.series import prewhitened, serial_correlation
from widecov.errors import UnusableError
from widecov.vocabulary.warnings import FitWarning

_TYPICAL_STEPS = 30  # of the solver, for one penalty
_SMALL_PENALTY = 0.01
_LARGEST_SURCHARGE = 2e11  # since the fit may be quick all the same; more is charged as it comes


@dataclass(frozen=True)
class GraphicalLasso(Method):
    """A sparse precision Θ, which maximises log det Θ − tr(RΘ) − penalty · Σᵢ≠ⱼ |Θᵢⱼ|.

    R (p × p) holds the sample correlations. See docs/methods.md, under "graphical_lasso".
    """

    name = "graphical_lasso"
    best_for = "A network to read: its precision has exact zeros, for pairs that are not linked."
    source = (
        "Friedman, Hastie and Tibshirani (2008), Sparse inverse covariance estimation with the "
        "graphical lasso"
    )
    takes_weights = True
    takes_complex = False

    penalty: float | None = field(
        default=None,
        metadata={
            "description": "The L1 penalty on the precision's off-diagonal entries, in units of "
            "correlation. More gives more zeros. When absent, `select` chooses it.",
            "minimum": LEAST_PENALTY,
        },
    )
    select: Literal["folds", "ebic"] = field(
        default="folds",
        metadata={
            "description": "How the penalty is chosen: by cross-validation, which predicts better, "
            "or by the extended BIC, which gives fewer false edges."
        },
    )
    gamma: float = field(
        default=0.5,
        metadata={
            "description": "How strict select=ebic is. More gives fewer edges, and 0 is the "
            "plain BIC.",
            "minimum": 0,
            "maximum": 10,
        },
    )

    def unused_parameter(self, given: Collection[str]) -> str | None:
        """Return an error message if `select` or `gamma` is given to no effect, else None."""
        if self.penalty is not None and {"select", "gamma"} & {*given}:
            return "`select` and `gamma` choose the `penalty`. Give either it or them."
        if "gamma" in given and self.select != "ebic":
            return "`gamma` belongs to the extended BIC. Set select=ebic, or leave it out."
        return None

    @property
    def tunes_itself(self) -> bool:
        """Whether the penalty is chosen from the data, as it is when not given."""
        return self.penalty is None

    @property
    def uses_folds(self) -> bool:
        """Whether the penalty is chosen by cross-validation, rather than given or by the BIC."""
        return self.penalty is None and self.select == "folds"

    def for_field(self, field: NumberField) -> Method:
        """Return this method for real data, and raise UnusableError for complex data."""
        if field is REAL:
            return self
        raise UnusableError(
            "invalid_option",
            "`graphical_lasso` takes no complex data: it would penalise real and imaginary parts "
            "apart, so its edges would depend on each variable's phase. Use method=blend, with "
            "outputs=links.",
        )

    def fit(self, sample: Sample) -> Estimate:
        """Estimate a sparse precision at the given or chosen penalty, and report its edge count.

        The extended BIC counts every row as new, so it is given a series' innovations.
        """
        by_bic = self.select == "ebic" and self.penalty is None
        is_series = by_bic and serial_correlation(sample) is not None
        sample, order = prewhitened(sample) if is_series else (sample, 0)
        path = PenaltyPath(sample)
        choice, solution = self._choose(path, sample), path.solution
        gap = solution.gap if np.isfinite(solution.gap) else None
        parameters: dict[str, Any] = {"penalty": choice.penalty, "edges": path.edges}
        parameters["duality_gap"] = gap
        if self.select == "ebic":
            parameters["gamma"] = self.gamma
        if is_series:
            parameters["filter_order"] = order
        if not self.penalty:
            parameters |= {"select": self.select, "path": choice.steps}
        message = (
            f"The solver stopped after {MOST_STEPS:,} steps. The estimate is positive definite, "
            "but may be short of the optimum by `duality_gap`. A larger `penalty` is easier."
        )
        notices = (FitWarning.NOT_CONVERGED(message),) * (not solution.converged) + choice.notices
        settled = (_OfInnovations if is_series else GraphicalLasso)(choice.penalty)
        return Estimate(path.form, parameters, notices, settled)

    def _choose(self, path: PenaltyPath, sample: Sample) -> PenaltyChoice:
        """Take the given penalty or choose one, and leave `path` at its solution."""
        if self.penalty is not None:
            path.descend_to(self.penalty)
            return PenaltyChoice(self.penalty, [])
        if self.select == "folds":
            return choose_by_folds(path, sample)
        return choose_by_extended_bic(path, sample, self.gamma)

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of the solver's p × p steps, for every penalty tried."""
        solves = 6 if self.penalty else 6 + 5 * FOLDS if self.uses_folds else 120
        usual, step = super().price(n, p).operations, step_operations(p)
        return Price(
            operations=usual + solves * _TYPICAL_STEPS * step,
            refit_operations=usual + 6 * _TYPICAL_STEPS * step,
            form_rank=p,
            surcharge=min(self._more_steps(n, p) * step, _LARGEST_SURCHARGE),
            dense_matrices=36 + 3 * (self.select == "ebic") + 3 * FOLDS * self.uses_folds,
            extra_floats=n * p * self.uses_folds,
            may_be_left_out=True,
        )

    def _more_steps(self, n: int, p: int) -> int:
        """Return the steps that a small penalty adds, which are most if R is nearly singular."""
        if self.penalty is None or self.penalty >= _SMALL_PENALTY:
            return 0
        return 600 if 0.8 * p <= n < 3 * p else 180


@dataclass(frozen=True)
class _OfInnovations(GraphicalLasso):
    """The graphical lasso at the penalty that the extended BIC chose for a series, for refits."""

    def fit(self, sample: Sample) -> Estimate:
        """Filter the rows as the first fit did, and estimate the sparse precision."""
        return super().fit(prewhitened(sample)[0])
