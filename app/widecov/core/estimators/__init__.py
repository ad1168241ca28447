"""The registry of methods, which the schema, `/v1/methods`, studies and the tests all read."""

from dataclasses import fields
from typing import Any

from widecov.core.estimators.auto import Auto
from widecov.core.estimators.banded import BandedCovariance, BandedPrecision
from widecov.core.estimators.blend import Blend
from widecov.core.estimators.cholesky import Cholesky
from widecov.core.estimators.cross_validated import CrossValidated
from widecov.core.estimators.factor import Factor
from widecov.core.estimators.graphical_lasso import GraphicalLasso
from widecov.core.estimators.kernel import NonlinearShrinkage, QuadraticInverseShrinkage
from widecov.core.estimators.linear import LedoitWolf, Oas
from widecov.core.estimators.oracle import FiniteSampleOptimum, Oracle
from widecov.core.estimators.spectral import Spectral
from widecov.core.method import Method
from widecov.errors import UnusableError

_REGISTERED: tuple[type[Method], ...] = (
    Cholesky,
    Blend,
    Auto,
    Spectral,
    CrossValidated,
    Factor,
    LedoitWolf,
    Oas,
    NonlinearShrinkage,
    QuadraticInverseShrinkage,
    BandedPrecision,
    BandedCovariance,
    GraphicalLasso,
    Oracle,
    FiniteSampleOptimum,
)
METHODS = {method.name: method for method in _REGISTERED}
PARAMETERS = {field.name: field for method in _REGISTERED for field in fields(method)}


def methods_taking(parameter: str) -> list[str]:
    """List the names of the methods that have this parameter."""
    return [name for name, method in METHODS.items() if parameter in method.__dataclass_fields__]


def build_method(name: str, **parameters: Any) -> Method:
    """Build the named method, and refuse any parameter that it would not use.

    A parameter that is None counts as absent.
    """
    given = {key: value for key, value in parameters.items() if value is not None}
    for key in given:
        if name not in (users := methods_taking(key)):
            raise UnusableError(
                "invalid_option",
                f"`{name}` does not use `{key}`. Leave it out, or choose {' or '.join(users)}.",
            )
    method = METHODS[name](**given)
    if cause := method.unused_parameter(given):
        raise UnusableError("invalid_option", cause)
    return method
