"""What a method is, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from widecov.core.forms import Form, Scaled
from widecov.core.sample import Sample
from widecov.errors import Notice, UnusableError
from widecov.guard import checkpoint


@dataclass(frozen=True)
class Estimate:
    form: Form
    parameters: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Method(ABC):
    """A frozen dataclass whose fields are its options.

    A field's metadata gives its `description` and, for an integer, its `minimum`.
    """

    name: ClassVar[str]
    best_for: ClassVar[str]
    source: ClassVar[str]
    needs_truth: ClassVar[bool] = False
    uses_variable_order: ClassVar[bool] = False
    cheap_eigenvalues: ClassVar[bool] = False  # its form gives them with no p × p matrix

    @abstractmethod
    def fit(self, sample: Sample) -> Estimate:
        """The covariance of `sample.values`."""

    @property
    def uses_folds(self) -> bool:
        return False

    def operations(self, n: int, p: int) -> float:
        """A rough cost, in operations at the speed of a matrix product, for limits on work."""
        side = min(n, p)
        return 4.0 * n * p * side + 20.0 * side**3 + 200.0 * n * p + 1e7

    def checked_fit(self, sample: Sample) -> Estimate:
        checkpoint()
        try:
            fitted = self.fit(sample)
            if not np.isfinite(fitted.form.log_det()):
                raise np.linalg.LinAlgError("the determinant is not positive and finite")
        except np.linalg.LinAlgError as error:
            raise UnusableError(
                "no_estimate",
                f"`{self.name}` has no estimate for these data ({error}). "
                "Try standardize=true, or method=auto.",
            ) from error
        return fitted

    def estimate(self, sample: Sample) -> Estimate:
        """The covariance of the caller's data, in their units."""
        fitted = self.checked_fit(sample)
        if sample.scale is None:
            return fitted
        return replace(fitted, form=Scaled(fitted.form, sample.scale))
