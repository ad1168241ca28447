"""widecov's methods as a scikit-learn covariance estimator. Needs the `sklearn` extra."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "widecov.sklearn needs scikit-learn 1.6 or later: install widecov's `sklearn` extra."
    ) from error

from widecov.calls.arguments import as_fields
from widecov.estimation.fit import fit
from widecov.estimation.options.requests import FitOptions, parse
from widecov.estimation.use import use
from widecov.tables.table import Table

__all__ = ["WideCovariance"]


class WideCovariance(EmpiricalCovariance):  # type: ignore[misc]
    """A positive definite covariance, also with fewer samples than features.

    Parameters
    ----------
    method : str, default="blend"
        Any of widecov's methods that needs no true covariance.
    assume_centered : bool, default=False
        Whether the mean is known to be zero.
    standardize : bool, default=False
        Divide each feature by its standard deviation, estimate, and scale back.
    robust : bool, default=False
        Even out heavy tails, by dividing each sample by its own size.
    half_life : float, optional
        In samples, over which weight halves. The last sample weighs most.
    bandwidth, rank, loss, penalty : optional
        The parameters of the methods that take them; cross-validated or defaulted when None.
    missing : {"error", "drop_samples", "mean", "impute"}, default="error"
        What `fit` does about NaN.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        Formed when first read. `mahalanobis` and `score` need neither, so their memory is linear
        in the number of features.
    parameters_ : dict
        What the method was given, or chose.
    warnings_ : list of dict
        Each with a `code` and a `message`.
    """

    def __init__(
        self,
        method: str = "blend",
        *,
        assume_centered: bool = False,
        standardize: bool = False,
        robust: bool = False,
        half_life: float | None = None,
        bandwidth: int | None = None,
        rank: int | None = None,
        loss: str | None = None,
        penalty: float | None = None,
        missing: str = "error",
    ) -> None:
        self.method = method
        self.assume_centered = assume_centered
        self.standardize = standardize
        self.robust = robust
        self.half_life = half_life
        self.bandwidth = bandwidth
        self.rank = rank
        self.loss = loss
        self.penalty = penalty
        self.missing = missing

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Estimate from `X`, of shape (n_samples, n_features). `y` is ignored."""
        if self.missing == "drop_variables":
            raise ValueError("missing='drop_variables' would change the features. Drop them first.")
        gaps = True if self.missing == "error" else "allow-nan"
        # float32 stays as it is, so that its rank is judged at its own precision.
        kinds = [np.float64, np.float32]
        values = validate_data(self, X, dtype=kinds, ensure_min_samples=2, ensure_all_finite=gaps)
        given = self.get_params()
        given["center"] = not given.pop("assume_centered")
        names = getattr(self, "feature_names_in_", None)
        table = Table(values, columns=None if names is None else list(names))
        self._fitted = fit({"data": table}, parse(FitOptions, as_fields(given), {}))
        self.location_ = self._fitted.mean
        self.parameters_ = self._fitted.summary["parameters"]
        self.warnings_ = [vars(notice).copy() for notice in self._fitted.summary["warnings"]]
        return self

    @property
    def covariance_(self) -> NDArray[np.float64]:
        return self._output("covariance")

    @property
    def precision_(self) -> NDArray[np.float64]:
        return self._output("precision")

    def get_precision(self) -> NDArray[np.float64]:
        return self.precision_

    def mahalanobis(self, X: ArrayLike) -> NDArray[np.float64]:
        """The squared distance from `location_` of each row of `X`: shape (n_samples,)."""
        return self._output("mahalanobis", X)

    def score(self, X_test: ArrayLike, y: object = None) -> float:
        """The mean Gaussian log-likelihood of the rows of `X_test`. `y` is ignored."""
        return float(self._output("log_likelihood", X_test).mean())

    def _output(self, name: str, points: ArrayLike | None = None) -> NDArray[np.float64]:
        check_is_fitted(self)
        tables = {}
        if points is not None:
            tables["points"] = Table(validate_data(self, points, reset=False))
        output: NDArray[np.float64] = use(self._fitted, [name], tables).outputs[name]
        return output

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "error"
        return tags
