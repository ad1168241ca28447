"""widecov's methods as a covariance estimator for skfolio. Needs the `skfolio` extra."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

try:  # first, so that the error names this extra, which brings scikit-learn too
    import pandas as pd
    from skfolio.moments import BaseCovariance
except ImportError as error:
    raise ImportError(
        "widecov.skfolio needs skfolio: install widecov's `skfolio` extra."
    ) from error

from widecov import sklearn
from widecov.errors import UnusableError, listing
from widecov.sklearn import EstimateWarning, issue_warnings
from widecov.vocabulary.warnings import FitWarning

__all__ = ["EstimateWarning", "WideCovariance"]


class WideCovariance(sklearn.WideCovariance, BaseCovariance):  # type: ignore[misc]
    """A covariance estimator that skfolio's priors and optimisers accept.

    It has the parameters, attributes and warnings of `widecov.sklearn.WideCovariance`. Its estimate
    is positive definite already, so it needs no `nearest`. `score` and `mahalanobis` are skfolio's
    own, and there is no `partial_fit`.

    Unless `missing` is "error", an asset with fewer than two returns gets a warning and NaN in
    `covariance_`, so that skfolio gives it no weight.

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

    # skfolio's own, which pass over the assets that have NaN.
    score, mahalanobis = BaseCovariance.score, BaseCovariance.mahalanobis

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the covariance of the returns `X`, of shape (n_observations, n_assets)."""
        values: Any = self._validated(X, reset=True)
        is_listed = np.count_nonzero(~np.isnan(values), axis=0) >= 2
        if is_listed.all() or not is_listed.any():
            return super().fit(X, y, sample_weight)
        table = self._as_table(X, values)
        returns = pd.DataFrame(values, table.labels, table.columns)
        part, names = type(self)(**self.get_params()), returns.columns
        part.fit(returns.iloc[:, is_listed], y, sample_weight)
        self.location_ = np.full(len(names), np.nan)
        self.location_[is_listed] = part.location_
        covariance = np.full((len(names), len(names)), np.nan)
        covariance[np.ix_(is_listed, is_listed)] = part.covariance_
        message = f"These assets have fewer than two returns: {listing([*names[~is_listed]])}."
        issue_warnings(dropped := [vars(FitWarning.MISSING_VALUES(message))])
        self.covariance_, self.parameters_ = covariance, part.parameters_
        self.warnings_ = part.warnings_ + dropped
        return self

    def _fit_one_sample(self, sample: Any) -> None:
        """Refuse returns that never vary, since an optimiser would take them to have no risk."""
        raise UnusableError(
            "too_few_samples", "The returns must have at least two different rows. Send more."
        )
