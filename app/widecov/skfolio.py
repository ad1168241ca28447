"""widecov's methods as a covariance estimator for skfolio. Needs the `skfolio` extra."""

from typing import Any

from widecov import sklearn
from widecov.errors import UnusableError
from widecov.sklearn import EstimateWarning

try:
    from skfolio.moments import BaseCovariance
except ImportError as error:
    raise ImportError(
        "widecov.skfolio needs skfolio: install widecov's `skfolio` extra."
    ) from error

__all__ = ["EstimateWarning", "WideCovariance"]


class WideCovariance(sklearn.WideCovariance, BaseCovariance):  # type: ignore[misc]
    """A covariance estimator that skfolio's priors and optimisers accept.

    It has the parameters, attributes and warnings of `widecov.sklearn.WideCovariance`. Its estimate
    is positive definite already, so it needs no `nearest`.

    Examples
    --------
    >>> import numpy
    >>> from skfolio.optimization import MeanRisk
    >>> from skfolio.prior import EmpiricalPrior
    >>> from widecov.skfolio import WideCovariance
    >>> returns = numpy.random.default_rng(0).normal(scale=0.01, size=(20, 50))
    >>> prior = EmpiricalPrior(covariance_estimator=WideCovariance("blend"))
    >>> MeanRisk(prior_estimator=prior).fit(returns).weights_.shape
    (50,)
    """

    def _fit_one_sample(self, sample: Any) -> None:
        """Refuse returns that never vary, since an optimiser would take them to have no risk."""
        raise UnusableError(
            "too_few_samples", "The returns must have at least two different rows. Send more."
        )
