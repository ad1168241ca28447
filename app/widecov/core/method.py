"""What a method is, and what it returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from widecov.core.breakdown import blamed_on
from widecov.core.forms import Factors, Form, Scaled
from widecov.core.forms.whitened import circular
from widecov.core.linalg import Array
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FOLDS, Fold
from widecov.core.samples.sample import Sample
from widecov.core.samples.stack import Stack, StackedEstimate
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint
from widecov.vocabulary.warnings import Notice

_TAKING_WEIGHTS: set[str] = set()  # by name, for the refusal of those that take none


@dataclass(frozen=True)
class Estimate:
    form: Form
    parameters: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    settled: "Method | None" = None  # a method that tunes itself, held to what it has chosen here


@dataclass(frozen=True)
class Method(ABC):
    """A frozen dataclass whose fields are its options.

    A field's metadata gives its `description` and, for a number, its `minimum` and any `maximum`.
    """

    name: ClassVar[str]
    best_for: ClassVar[str]
    source: ClassVar[str]
    needs_truth: ClassVar[bool] = False
    uses_variable_order: ClassVar[bool] = False
    takes_weights: ClassVar[bool] = False  # its formula holds for unequal weights
    uses_floors: ClassVar[bool] = False  # it keeps to `sample.floors`, or is checked against them
    costly: ClassVar[bool] = False  # a comparison of all methods may leave it out
    has_erratic_scale: ClassVar[bool] = False  # the least eigenvalue or pivot sets its distances
    takes_complex: ClassVar[bool] = True  # or else `for_complex` says why not

    @abstractmethod
    def fit(self, sample: Sample) -> Estimate:
        """The covariance of `sample.values`."""

    def fit_stack(self, stack: Stack) -> StackedEstimate:
        """Of a closed form: every sample's estimate, by batched products."""
        raise NotImplementedError

    @property
    def uses_folds(self) -> bool:
        return False

    @property
    def needs_rows(self) -> bool:
        """Whether it asks more of the samples than their covariance and their number."""
        return self.uses_folds

    @property
    def stacks(self) -> bool:
        """Whether it has `fit_stack`."""
        return False

    @property
    def cheap_eigenvalues(self) -> bool:
        """Whether its form gives them with no p × p matrix."""
        return False

    @property
    def tunes_itself(self) -> bool:
        """So that linked rows would mislead it, and its `parameters` may list what it tried."""
        return self.uses_folds

    def unused(self, given: Collection[str]) -> str | None:
        """Why one of the `given` parameters would have no effect beside the others."""
        return None

    def operations(self, n: int, p: int) -> float:
        """A rough cost, in operations at the speed of a matrix product, for limits on work."""
        side = min(n, p)
        return 4.0 * n * p * side + 20.0 * side**3 + 200.0 * n * p + 1e7

    def settled_operations(self, n: int, p: int) -> float:
        """The same for a fit that has nothing left to choose."""
        return self.operations(n, p) / (FOLDS if self.uses_folds else 1)

    def economies(self, p: int) -> list["Method"]:
        """Itself, and ever cheaper ways to answer a request that a limit would else refuse."""
        return [self]

    def at_economy(self, level: int, p: int) -> "Method":
        ways = self.economies(p)
        return ways[min(level, len(ways) - 1)]

    def stand_in(self, p: int) -> "Method | None":
        """The one that gives `factors`, if this method's form has none."""
        return None

    def form_rank(self, n: int, p: int) -> int:
        """The most rows of p numbers that its form holds."""
        return p if self.needs_truth or self.dense_matrices(p) else min(n, p)

    def searches(self, p: int) -> bool:
        """Whether its form links far variables, so that all the variances cost p² operations."""
        return False

    def dense_matrices(self, p: int) -> int:
        """How many p × p matrices the fit holds at once."""
        return 0

    def extra_floats(self, n: int, p: int) -> int:
        """What it holds besides those, and besides a few copies of the sample."""
        return 0

    def held_out(self, fold: Fold) -> Array:
        """The log-likelihood of each held-out row. Override it where that needs no whole fit."""
        return self.checked_fit(fold.train).form.log_likelihood(fold.test)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls) and cls.takes_weights:
            _TAKING_WEIGHTS.add(cls.name)

    def for_complex(self) -> "Method":
        """Raises if it has no complex form."""
        return self

    def suited_to(self, data: Dataset) -> "Method":
        """Raises if it cannot take them."""
        self.check_weights(data.weights)
        return self.for_complex() if data.parts == 2 else self

    def check_weights(self, weights: Array | None) -> None:
        if weights is not None and not self.takes_weights:
            raise UnusableError(
                "invalid_option",
                f"The formula of `{self.name}` holds for equal weights only, so it cannot honour "
                "`sample_weights` or `half_life`. These methods can: "
                f"{', '.join(sorted(_TAKING_WEIGHTS))}.",
            )

    def blamed(self) -> AbstractContextManager[None]:
        """Around arithmetic whose failure would be this method's."""
        return blamed_on(f"`{self.name}`", "Try standardize=true, or another method")

    def checked_fit(self, sample: Sample) -> Estimate:
        checkpoint()
        self.check_weights(sample.weights)
        with self.blamed():
            fitted = self.fit(sample)
            if not math.isfinite(fitted.form.log_det()):
                raise np.linalg.LinAlgError("the determinant is not positive and finite")
        return fitted

    def factors(self, sample: Sample) -> Factors:
        """Of `fit`'s form. Override it where they can be had with no form."""
        return self.checked_fit(sample).form.factors()

    def estimate(self, sample: Sample) -> Estimate:
        """The covariance of the caller's data, in their units."""
        fitted = self.checked_fit(sample)
        if sample.parts == 2:
            with self.blamed():
                fitted = replace(fitted, form=circular(fitted.form))
        if sample.scale is None:
            return fitted
        return replace(fitted, form=Scaled(fitted.form, sample.scale))
