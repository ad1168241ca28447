"""widecov's methods as a scikit-learn covariance estimator. Needs the `sklearn` extra."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from widecov.calls.arguments import as_fields, as_parts
from widecov.calls.containers import is_default_index, unmasked, with_labels
from widecov.calls.python_warnings import warn_caller
from widecov.core import marginals
from widecov.errors import UnusableError
from widecov.estimation.fit import fit
from widecov.estimation.options.parsing import parse
from widecov.estimation.options.requests import FitOptions
from widecov.estimation.outputs.editable import Matrices
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.use import use
from widecov.formats.decoding import decode_parts
from widecov.runtime.threads import leaving_no_trace
from widecov.tables.labels import are_row_numbers
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
from widecov.typing import MethodName
from widecov.vocabulary.arrays import KNOWLEDGE_ARRAYS
from widecov.vocabulary.warnings import FileWarning, FitWarning

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "widecov.sklearn needs scikit-learn 1.6 or later: install widecov's `sklearn` extra."
    ) from error


__all__ = ["EstimateWarning", "WideCovariance"]

_Array = NDArray[np.float64]
_MATRICES = ("covariance_", "precision_")


class EstimateWarning(UserWarning):
    """The category under which a fit's `warnings_` are issued. Each text starts with its code."""


class WideCovariance(EmpiricalCovariance):  # type: ignore[misc]
    """An estimator of a positive definite covariance, even from fewer samples than features.

    It has no `transform` option, so compute returns or logarithms in your pipeline. A pickled
    estimator may not load in another release. To keep a fit across releases, use `widecov.fit` and
    `save`.

    Parameters
    ----------
    method : str, default="blend"
        Any of widecov's methods that needs no true covariance.
    assume_centered : bool, default=False
        Whether the mean is known to be zero. It is the opposite of the option `center`.
    standardize : bool, default=False
        Divide each feature by its standard deviation, estimate, and scale back.
    robust : bool, default=False
        Even out heavy tails, by dividing each sample by its own size.
    half_life : float, optional
        Give older samples less weight, which halves over this many samples. The last sample
        weighs most, or the newest if a frame's index has dates.
    bandwidth, rank, loss, penalty, target, select, gamma, shrinkage : optional
        The parameters of the methods that take them; cross-validated or defaulted when None.
    prior, coordinates, exposures : array-like or data frame, optional
        What is known of the features, as `widecov.estimate` takes it.
    missing : {"error", "drop_samples", "mean", "impute"}, default="error"
        What `fit` does about NaN and masked cells. Unless it is "error", `mahalanobis` and `score`
        take each row on its observed cells.

    Attributes
    ----------
    location_ : ndarray of shape (n_features,)
        The estimated mean.
    covariance_, precision_ : ndarray of shape (n_features, n_features)
        Each is formed when first read, and not when a notebook shows the estimator. `mahalanobis`
        and `score` need neither, so their memory is linear in the number of features. If you
        change either, as `covariance_ *= 2` does, the other and the scores follow.
    parameters_ : dict
        The method's parameters, whether you gave them or it chose them.
    warnings_ : list of dict
        Each with a `code` and a `message`. They are also issued as `EstimateWarning`.

    Examples
    --------
    >>> import numpy
    >>> from widecov.sklearn import WideCovariance
    >>> X = numpy.random.default_rng(0).normal(size=(20, 50))
    >>> WideCovariance("qis").fit(X).precision_.shape
    (50, 50)
    """

    def __init__(
        self,
        method: MethodName = "blend",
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
        target: str | None = None,
        select: str | None = None,
        gamma: float | None = None,
        shrinkage: float | None = None,
        prior: Any = None,
        coordinates: Any = None,
        exposures: Any = None,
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
        self.target = target
        self.select = select
        self.gamma = gamma
        self.shrinkage = shrinkage
        self.prior = prior
        self.coordinates = coordinates
        self.exposures = exposures

    @leaving_no_trace
    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the covariance of `X`, of shape (n_samples, n_features). `y` is ignored.

        `sample_weight` is matched to the rows by position. Only its ratios matter, so a weight of 2
        does not count as two samples. Some methods refuse unequal weights.

        Samples that do not vary, such as a class of one, give a covariance of zeros and a warning,
        as they do in scikit-learn's own estimators.
        """
        if self.missing == "drop_variables":
            raise UnusableError(
                "invalid_option",
                "missing='drop_variables' would change the features. Drop them first.",
            )
        values, given = self._validated(X, reset=True), self.get_params()
        given["center"] = not given.pop("assume_centered")
        data = self._as_table(X, values)
        tables = _knowledge_tables({name: given.pop(name) for name in KNOWLEDGE_ARRAYS}, data)
        options = parse(FitOptions, as_fields(given), {})
        unmatched = _unmatched_warnings(tables, data)
        issue_warnings(unmatched)  # at once, since it also explains a refusal of the size
        tables["data"] = data
        if (weights := _checked_weights(sample_weight, len(values))) is not None:
            tables["sample_weights"] = Table(weights[None])
        counted = values if weights is None else values[weights != 0]
        self._matrices = Matrices()
        if len(counted) == 1 or (options.center and len(counted) and (counted == counted[0]).all()):
            self._fit_one_sample(counted[0].astype(np.float64))
        else:
            self._fitted = fit(tables, options)[0]
            self.location_ = self._fitted.mean.copy()
            self.parameters_ = self._fitted.summary["parameters"]
            self.warnings_ = [vars(notice).copy() for notice in self._fitted.summary["warnings"]]
        issue_warnings(self.warnings_)
        self.warnings_ += unmatched
        return self

    def _as_table(self, X: Any, values: _Array) -> Table:
        """Return the checked `values` of `X` as a table, with the labels that scikit-learn drops.

        Those are names that are not text, such as integer ids, and dates for `half_life`.
        """
        frame, names = with_labels({"data": X})["data"], getattr(self, "feature_names_in_", None)
        if not hasattr(frame, "iloc"):
            return Table(values, None if names is None else list(names))
        names = None if is_default_index(frame.columns) else list(map(str, frame.columns.tolist()))
        is_unsorted = self.half_life and not frame.index.is_monotonic_increasing
        is_dated = frame.index.inferred_type in ("datetime64", "date", "period", "string")
        return Table(
            values, names, list(map(str, frame.index)) if is_unsorted and is_dated else None
        )

    def _fit_one_sample(self, sample: _Array) -> None:
        """Take a lone sample as the mean, with a covariance of zeros and a warning.

        scikit-learn's estimators do the same, so that a class of one adds nothing to the covariance
        that a classifier pools over its classes.
        """
        if np.isnan(sample).any():
            raise UnusableError("missing_values", "The only sample has gaps, so it has no mean.")
        self.location_ = np.zeros_like(sample) if self.assume_centered else sample
        self.covariance_ = np.outer(sample - self.location_, sample - self.location_)
        message = "There is one distinct sample, so the covariance is singular."
        self.parameters_, self.warnings_ = {}, [vars(FitWarning.RANK_DEFICIENT(message))]

    def _validated(self, rows: ArrayLike, *, reset: bool) -> _Array:
        """Return `rows` as a float array that scikit-learn has checked, with NaN for gaps.

        With `reset`, record the features' number and names; otherwise check against those.
        """
        gaps = True if self.missing == "error" else "allow-nan"
        # float32 stays as it is, so that its rank is judged at its own precision.
        kinds, rows = [np.float64, np.float32], unmasked(with_labels({"data": rows})["data"])
        values: _Array = validate_data(self, rows, dtype=kinds, reset=reset, ensure_all_finite=gaps)
        return values

    @property
    def covariance_(self) -> _Array:
        """The estimated covariance, of shape (n_features, n_features), formed when first read."""
        return self._matrix("covariance")

    @covariance_.setter
    def covariance_(self, matrix: ArrayLike) -> None:
        self._assign("covariance", matrix)

    @property
    def precision_(self) -> _Array:
        """The inverse of `covariance_`, formed when first read."""
        return self._matrix("precision")

    @precision_.setter
    def precision_(self, matrix: ArrayLike | None) -> None:
        self._assign("precision", matrix)

    def get_precision(self) -> _Array:
        """Return `precision_`."""
        return self.precision_

    def _assign(self, name: str, matrix: ArrayLike | None) -> None:
        """Replace the "covariance" or the "precision" by the caller's matrix, unless it is None."""
        if matrix is not None:  # None is how other packages say that it is out of date
            self._editable_matrices().assign(name, np.asarray(matrix, np.float64))

    def _editable_matrices(self) -> Matrices:
        """Return the holder of `covariance_` and `precision_`, creating it if there is none."""
        matrices: Matrices = self.__dict__.setdefault("_matrices", Matrices())
        return matrices

    def _matrix(self, name: str) -> _Array:
        """Return the "covariance" or the "precision", following any edit that the caller made."""
        check_is_fitted(self, "location_")
        matrix = self._editable_matrices().get(
            name, len(self.location_), lambda: self._output(name)
        )
        return np.asarray(matrix, np.float64)

    @leaving_no_trace
    def _output(self, name: str, tables: dict[str, Table] | None = None) -> _Array:
        """Compute one named output of the fit, such as "precision", centred on `location_`."""
        fitted = replace(self._fitted, mean=self.location_)
        output: _Array = use(fitted, Wanted([name]), tables or {}).outputs[name]
        return output

    def mahalanobis(self, X: ArrayLike) -> _Array:
        """Return each row's squared Mahalanobis distance from `location_`: shape (n_samples,)."""
        return self._scores("mahalanobis", X)

    def score(
        self, X_test: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean Gaussian log-likelihood of the rows of `X_test`. `y` is ignored."""
        scores = self._scores("log_likelihood", X_test)
        return float(np.average(scores, weights=_checked_weights(sample_weight, len(scores))))

    @leaving_no_trace
    def _scores(self, name: str, points: ArrayLike) -> _Array:
        """Return the "mahalanobis" or "log_likelihood" of each point, on its observed cells."""
        check_is_fitted(self, "location_")
        rows = self._validated(points, reset=False)
        form = self._editable_matrices().changed_form(len(self.location_))
        if form is None and not np.isnan(rows).any():
            return self._output(name, {"points": Table(rows)})
        distances, densities = marginals.observed_scores(
            form or self._fitted.form, rows - self.location_
        )
        return np.asarray(distances if name == "mahalanobis" else densities, np.float64)

    def __dir__(self) -> list[str]:
        """List the attributes without reading the matrices, as scikit-learn's own would."""
        has_matrices = "location_" in vars(self) and "_is_on_show" not in vars(self)
        return [
            name
            for name in object.__dir__(self)
            if (has_matrices if name in _MATRICES else hasattr(self, name))
        ]

    def _get_fitted_attr_html(self, *arguments: Any, **named: Any) -> Any:
        """Return scikit-learn's table of fitted attributes for a notebook, without the matrices.

        It reads all that `dir` lists, so it is given a copy that does not list them.
        """
        shown = copy.copy(self)
        shown._is_on_show = True
        return super(WideCovariance, shown)._get_fitted_attr_html(*arguments, **named)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "error"
        return tags


def _knowledge_tables(arrays: dict[str, Any], data: Table) -> dict[str, Table]:
    """Read the arrays of knowledge that are not None, with the service's readers."""
    if not (parts := as_parts({}, arrays)[0]):
        return {}
    return decode_parts(
        parts, {}, lambda _, name: Reading(name=name, variables=data.columns or ())
    ).tables


def _unmatched_warnings(knowledge: dict[str, Table], data: Table) -> list[dict[str, str]]:
    """Warn of each array of knowledge that names the features, if the data have no names."""
    return [
        vars(
            FileWarning.MATCHED_BY_POSITION(
                f"`{name}` has labels, but X has no feature names, so they are paired by position. "
                "Unless both are in the same order, the answer is wrong. Give X as a frame; in a "
                'Pipeline, use sklearn.set_config(transform_output="pandas").'
            )
        )
        for name, table in knowledge.items()
        if not data.columns and table.labels and not are_row_numbers(table.labels)
    ]


def issue_warnings(found: list[dict[str, str]]) -> None:
    """Issue a fit's warnings through Python's `warnings`, at the line that called the fit."""
    for each in found:
        warn_caller(f"{each['code']}: {each['message']}", EstimateWarning)


def _checked_weights(given: ArrayLike | None, count: int) -> _Array | None:
    """Return `count` sample weights as floats, or None if none are given; refuse invalid ones."""
    if given is None:
        return None
    given = np.full(count, given) if np.isscalar(given) else unmasked(given)
    weights: _Array = check_array(
        given, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (count,) or weights.min() < 0 or not weights.any():
        raise UnusableError(
            "invalid_weights",
            f"`sample_weight` must hold {count:,} weights, none negative and not all zero; its "
            f"shape is {weights.shape}.",
        )
    return weights
