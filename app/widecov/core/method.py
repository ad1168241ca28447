"""The interface of an estimation method: what it declares, what it returns and what it costs.

A new method subclasses `Method`, gives `name`, `best_for`, `source` and `fit`, and is listed in
`widecov.core.estimators`. Every other member has a default that suits a plain closed formula.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeGuard

import numpy as np

from widecov.core.breakdown import reporting_breakdown
from widecov.core.forms import Form, Scaled
from widecov.core.forms.circular import ensure_circular
from widecov.core.linalg import Array, Indices
from widecov.core.number_fields import COMPLEX, NumberField
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.folds import FOLDS, Fold
from widecov.core.samples.sample import Sample
from widecov.core.samples.stack import Stack, StackedEstimate
from widecov.errors import UnusableError
from widecov.runtime.guard import checkpoint
from widecov.vocabulary.warnings import Notice

_TAKING_WEIGHTS: set[str] = set()  # the methods that take weights, named in a refusal


@dataclass(frozen=True)
class Estimate:
    """The result of a fit: the covariance, the parameters to report, and any warnings."""

    form: Form
    parameters: dict[str, Any] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    settled: "Method | None" = None  # the method with its tuned choices fixed, for refits
    wild_cells: tuple[Indices, Indices] | None = None  # rows and columns, the largest first


@dataclass(frozen=True)
class Price:
    """The cost in work and memory of a fit to n × p values, and the shape of its result.

    Operations are rough counts, at the speed of a matrix product. They serve the limits on work.
    The fields about the fitted form decide what its outputs will cost.
    """

    operations: float  # of the whole fit, with its tuning
    refit_operations: float  # of a fit that has nothing left to choose
    form_rank: int  # the most rows of p numbers that the fitted form holds
    # What awkward data or settings add to each fit and refit. Only the limits heed it, whereas the
    # two figures above also decide how many folds are held out.
    surcharge: float = 0.0
    dense_matrices: int = 0  # how many p × p matrices the fit holds at once
    extra_floats: int = 0  # what it holds besides those, and besides a few copies of the sample
    cheap_eigenvalues: bool = False  # the form gives its eigenvalues with no p × p matrix
    far_neighbours: bool = False  # the form links far variables, so its variances cost p² in all
    has_factors: bool = True  # the form gives `factors`; if not, `Method.substitute` does
    needs_fewer_folds: bool = False  # to measure held-out rows, than its work would allow
    may_be_left_out: bool = False  # of a comparison of all methods, where it would take too long

    def with_operations(self, operations: float, *, refits: int = 1) -> "Price":
        """Return a copy whose fit costs `operations`, and whose refit 1 / `refits` of that."""
        return replace(self, operations=operations, refit_operations=operations / refits)


@dataclass(frozen=True)
class Method(ABC):
    """A way to estimate a covariance, as a frozen dataclass whose fields are its parameters.

    A field's metadata gives its `description` and, for a number, its `minimum` and any `maximum`.
    """

    # Every method gives these four.
    name: ClassVar[str]
    best_for: ClassVar[str]
    source: ClassVar[str]

    @abstractmethod
    def fit(self, sample: Sample) -> Estimate:
        """Estimate the covariance (p × p) of `sample.values` (n × p), in those values' units."""

    # The rest have defaults. First, what the method needs and accepts.
    needs_truth: ClassVar[bool] = False
    uses_variable_order: ClassVar[bool] = False
    takes_weights: ClassVar[bool] = False  # its formula holds for unequal weights
    takes_complex: ClassVar[bool] = True  # or else `for_field` says why not
    uses_floors: ClassVar[bool] = False  # it keeps to `sample.floors`, or is checked against them
    has_erratic_scale: ClassVar[bool] = False  # its distances hang on the least eigenvalue or pivot

    @property
    def uses_folds(self) -> bool:
        """Whether the fit cross-validates."""
        return False

    @property
    def tunes_itself(self) -> bool:
        """Whether the fit chooses a setting from the data, which dependent rows would mislead."""
        return self.uses_folds

    @property
    def needs_rows(self) -> bool:
        """Whether the fit needs the samples themselves, not just their covariance and count."""
        return self.uses_folds

    def unused_parameter(self, given: Collection[str]) -> str | None:
        """Return an error message if a `given` parameter would have no effect, else None."""
        return None

    def for_field(self, field: NumberField) -> "Method":
        """Return this method's variant for real or complex data, or raise UnusableError."""
        return self

    # What it costs, and what may run in its place.
    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of a fit to n × p values.

        The default is about the cost of an eigendecomposition.
        """
        side = min(n, p)
        operations = 4.0 * n * p * side + 20.0 * side**3 + 200.0 * n * p + 1e7
        return Price(operations, operations / (FOLDS if self.uses_folds else 1), form_rank=side)

    def fallbacks(self, p: int) -> list["Method"]:
        """List the methods that may answer for this one on p variables, best first.

        The first is this method, unless p rules it out. The others are ever cheaper, for requests
        that would exceed a limit.
        """
        return [self]

    def substitute(self, p: int) -> "Method | None":
        """Return the method that gives the `factors` output for p variables in this one's place.

        It is None where this method's own estimate has factors.
        """
        return None

    # Built on `fit`.
    def estimate(self, sample: Sample) -> Estimate:
        """Fit the sample, refuse a singular result, and return it in the caller's units."""
        fitted = checked_fit(self, sample)
        if sample.field is COMPLEX:
            with blamed_on_method(self):
                fitted = replace(fitted, form=ensure_circular(fitted.form))
        if sample.scale is None:
            return fitted
        return replace(fitted, form=Scaled(fitted.form, sample.scale))

    def held_out(self, fold: Fold) -> Array:
        """Fit to a fold's training sample, and return each held-out row's log-likelihood.

        Override this where the scores need no whole fit.
        """
        return checked_fit(self, fold.train).form.log_likelihood(fold.test)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls) and cls.takes_weights:
            _TAKING_WEIGHTS.add(cls.name)


@dataclass(frozen=True)
class Stackable(Method):
    """A method with a closed formula, which can fit many small samples at once."""

    @abstractmethod
    def fit_stack(self, stack: Stack) -> StackedEstimate:
        """Estimate the covariance of every sample in a stack (b × n × p), by batched products."""

    @property
    def stacks(self) -> bool:
        """Whether `fit_stack` holds for the parameters that this method has."""
        return True


@dataclass(frozen=True)
class Informable(Method):
    """A method that can use what the caller knows of the variables, from `Sample.knowledge`."""

    takes_knowledge: ClassVar[tuple[str, ...]]  # the names of the arrays, such as "prior"

    @property
    def knowledge(self) -> tuple[str, ...]:
        """The names of the arrays that this variant will be given."""
        return ()

    @abstractmethod
    def informed_by(self, knowledge: tuple[str, ...]) -> Method:
        """Return the variant that will be given these arrays, which are of `takes_knowledge`."""


def knowledge_taken_by(method: Method | type[Method]) -> tuple[str, ...]:
    """Return the names of the arrays of knowledge that a method can use."""
    return getattr(method, "takes_knowledge", ())


def knowledge_given_to(method: Method) -> tuple[str, ...]:
    """Return the names of the arrays of knowledge that this variant of a method will use."""
    return method.knowledge if isinstance(method, Informable) else ()


def can_stack(method: Method) -> TypeGuard[Stackable]:
    """Tell whether a method, with the parameters that it has, can fit a stack of samples."""
    return isinstance(method, Stackable) and method.stacks


def suited_to(method: Method, data: Dataset, knowledge: Collection[str]) -> Method:
    """Return the variant of a method for these data and arrays of `knowledge`, or refuse them."""
    check_takes_weights(method, data.weights)
    return with_knowledge(method.for_field(data.field), knowledge)


def with_knowledge(method: Method, knowledge: Collection[str]) -> Method:
    """Return the variant of a method that uses these arrays. Raises if it cannot use one."""
    for name in knowledge:
        if name not in knowledge_taken_by(method):
            raise UnusableError(
                "invalid_option",
                f"`{method.name}` cannot use `{name}`. Set method=blend, which takes `prior`, "
                "`coordinates` and `exposures`; or method=ledoit_wolf, which takes `prior`.",
            )
    return (
        method.informed_by(tuple(knowledge))
        if knowledge and isinstance(method, Informable)
        else method
    )


def fallback_at(method: Method, level: int, p: int) -> Method:
    """Return `method.fallbacks(p)[level]`, or the cheapest fallback if there are fewer."""
    fallbacks = method.fallbacks(p)
    return fallbacks[min(level, len(fallbacks) - 1)]


def checked_fit(method: Method, sample: Sample) -> Estimate:
    """Run `method.fit`, and refuse weights that it cannot honour or a result that is singular."""
    checkpoint()
    check_takes_weights(method, sample.weights)
    with blamed_on_method(method):
        fitted = method.fit(sample)
        if not math.isfinite(fitted.form.log_det()):
            raise np.linalg.LinAlgError("the determinant is not positive and finite")
    return fitted


def check_takes_weights(method: Method, weights: Array | None) -> None:
    """Refuse sample weights for a method whose formula holds for equal weights only."""
    if weights is not None and not method.takes_weights:
        raise UnusableError(
            "invalid_option",
            f"The formula of `{method.name}` holds for equal weights only, so it cannot honour "
            "`sample_weights` or `half_life`. These methods can: "
            f"{', '.join(sorted(_TAKING_WEIGHTS))}.",
        )


def blamed_on_method(method: Method) -> AbstractContextManager[None]:
    """Return a context that turns a numerical failure into an error that names the method."""
    return reporting_breakdown(f"`{method.name}`", "Try standardize=true, or another method")
