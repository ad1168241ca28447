"""Ordinary but awkward samples, under each option and pair of options, judged by fresh rows.

The tests run one shape of it, and benchmarks/sweep.py runs many.
"""

import itertools
import re
import zlib
from dataclasses import dataclass, field
from unittest import mock

import numpy as np

import widecov
from tests.support.data import ar1
from widecov.core.estimators import METHODS
from widecov.core.treatments import imputation

SELF_TUNING = [name for name, method in METHODS.items() if method().uses_folds]
FACTOR, FRESH_ROWS = 3, 200


@dataclass
class Case:
    """Three factors plus AR(1) noise. A kind of sample spoils `data`, and may set `options`."""

    random: np.random.Generator
    n: int
    p: int
    has_covariates: bool
    options: dict = field(default_factory=dict)
    spoilt_variable: int | None = None  # whose own variance must hold, besides the median's
    spoilt_row: int | None = None

    def __post_init__(self):
        loadings = 0.7 * self.random.standard_normal((self.p, 3))
        self.truth = loadings @ loadings.T + ar1(self.p, 0.5)
        self.effects = 3 * self.random.standard_normal((4, self.p)) * self.has_covariates
        self.design, self.fresh_design = self._design(self.n), self._design(FRESH_ROWS)
        self.data, self.fresh = self.draw(self.n), self.draw(FRESH_ROWS)

    def draw(self, count):
        return self.random.standard_normal((count, self.p)) @ np.linalg.cholesky(self.truth).T

    def _design(self, count):
        """A quantity, and three batches that follow each other."""
        return np.column_stack([self.random.standard_normal(count), np.arange(count) * 3 // count])

    def with_effects(self, rows, design):
        return rows + np.column_stack([design[:, 0], design[:, 1:] == range(3)]) @ self.effects

    def take(self, rows):
        self.data, self.design = self.data[rows], self.design[rows]


def independent(case):
    pass


def sent_twice(case):
    case.take(np.tile(np.arange(case.n * 3 // 4), 2))


def replicates(case, count=2, noise=0.1):
    case.take(case.random.permutation(np.repeat(np.arange(0, case.n, 2), count)))
    case.data = case.data + noise * case.random.standard_normal(case.data.shape)
    case.fresh = case.fresh + noise * case.random.standard_normal(case.fresh.shape)


def drawn_with_replacement(case):
    case.take(np.sort(case.random.integers(case.n, size=case.n)))


def mostly_one_row(case):
    rows = np.arange(case.n)
    rows[case.random.permutation(case.n)[: case.n * 3 // 4]] = 0
    case.take(rows)


def residuals(case):
    regressors = np.column_stack([np.ones(case.n), case.draw(case.n)[:, :1]])
    regressors = np.hstack([regressors, case.random.standard_normal((case.n, case.n // 4 - 2))])
    case.data = case.data - regressors @ np.linalg.lstsq(regressors, case.data)[0]


def declared_residuals(case):
    residuals(case)
    if not case.has_covariates:  # which refuse `ddof`
        case.options["ddof"] = case.n // 4


def rounded_residuals(case):
    declared_residuals(case)
    case.data = case.data.round(2)


def wild_row(case):
    case.spoilt_row = case.n * 4 // 5
    case.data[case.spoilt_row] *= 100


def ended_early(case):
    case.data[case.n * 2 // 5 :, 3] = np.nan
    case.options["missing"], case.spoilt_variable = "mean", 3


def padded(case):
    case.data[case.n // 5 :, 3] = case.effects[:, 3] = 0
    case.spoilt_variable = 3


def markers(case):
    """Binary variables, of which pairs agree in the samples and later differ now and then."""
    case.data, case.fresh = ((rows > 0.5) * 1.0 for rows in (case.data, case.fresh))
    flips = case.random.random((FRESH_ROWS, case.p // 4)) < 0.5 / case.n
    count = flips.shape[1]
    case.data[:, 1 : 2 * count : 2] = case.data[:, : 2 * count : 2]
    case.fresh[:, 1 : 2 * count : 2] = case.fresh[:, : 2 * count : 2] != flips
    case.truth, case.effects = np.cov(case.fresh.T, bias=True), 0 * case.effects


# Each kind, with the warning that it must get.
KINDS = {
    independent: None,
    sent_twice: "linked_samples",
    replicates: "linked_samples",
    drawn_with_replacement: "linked_samples",
    mostly_one_row: "linked_samples",
    residuals: None,
    declared_residuals: None,
    rounded_residuals: None,
    ended_early: "missing_values",
    markers: None,
    wild_row: "wild_samples",
    padded: "stale_variables",
}
RESIDUALS = (residuals, declared_residuals, rounded_residuals)
OPTIONS = ("robust", "half_life", "standardize", "missing", "covariates")
COMBINATIONS = [each for size in (0, 1, 2) for each in itertools.combinations(OPTIONS, size)]


def request(kind, chosen, n, p, seed=0, fill="mean"):
    """The case, and the arguments of its estimate."""
    key = zlib.crc32(f"{kind.__name__} {chosen}".encode())
    case = Case(np.random.default_rng([seed, key, n, p]), n, p, "covariates" in chosen)
    kind(case)
    data, options = case.with_effects(case.data, case.design), case.options
    options |= {name: True for name in ("robust", "standardize") if name in chosen}
    if "half_life" in chosen:
        options["half_life"] = len(data) / 5
    if "missing" in chosen:
        data[case.random.random(data.shape) < 0.05] = np.nan
        options["missing"] = fill
    if "covariates" in chosen:
        known = np.isin(case.fresh_design[:, 1], case.design[:, 1])
        case.fresh, case.fresh_design = case.fresh[known], case.fresh_design[known]
        options |= {"covariates": case.design, "categorical": "2"}
        options["point_covariates"] = case.fresh_design
    points = case.with_effects(case.fresh, case.fresh_design)
    options |= {"rhs": large_directions(case), "outputs": "mahalanobis,variances,product"}
    return case, {"data": data, "points": points, **options}


def large_directions(case):
    """The weights of the true leading component, and of the sum."""
    return np.array([np.linalg.eigh(case.truth)[1][:, -1], np.ones(case.p)])


def imputing_once():
    """Inside it, methods that are fitted to the same gappy rows share one filling of them."""
    sound, known = imputation.impute, {}

    def completed(data, weights, design, targets):
        if targets:
            return sound(data, weights, design, targets)
        parts = (data, data.shape, weights, design.columns, design.center)
        key = tuple(np.asarray(part, float).tobytes() for part in parts)
        if key not in known:
            known[key] = sound(data, weights, design)
        return tuple(each.copy() for each in known[key])

    return mock.patch.object(imputation, "impute", completed)


def _are_near_one(*ratios):
    return all(1 / FACTOR < ratio < FACTOR for ratio in ratios)


@dataclass(frozen=True)
class Fit:
    """One method's estimate for one case, measured against the truth."""

    case: Case = field(repr=False)
    arguments: dict = field(repr=False)
    surprises: np.ndarray = field(repr=False)  # each fresh row's squared distance, over p
    variances: np.ndarray = field(repr=False)  # each variable's, over the true one
    surprise: float  # the mean
    variance: float  # the median, or the spoilt variable's if that is further off
    leading: float  # the variance along the true leading component, over the true one
    total: float  # the same for the sum of the variables
    warnings: dict  # messages by code

    @property
    def is_right(self):
        return _are_near_one(self.surprise, self.variance)

    def named(self, code, word):
        """The rows or the columns, counted from 0, that a warning's message names."""
        message = self.warnings.get(code, "")
        return {int(number) - 1 for number in re.findall(rf"{word} (\d+)", message)}

    def again(self, **changes):
        """The same fit, with some of its arguments changed."""
        return fit(self.case, **self.arguments | changes)

    def on_rows(self, data, rows):
        """The same fit on those rows of `data`, with their covariates."""
        covariates = {"covariates": self.case.design[rows]} if self.case.has_covariates else {}
        return self.again(data=data[rows], **covariates)

    def without_spoilt_variable(self):
        return self.again(exclude=str(self.case.spoilt_variable + 1))


def fit(case, **arguments):
    """Estimate, and measure the reply. A variable that is excluded gets a variance of NaN."""
    reply = widecov.estimate(**arguments)
    kept = np.arange(case.p) != int(arguments.get("exclude", 0)) - 1
    variances = np.full(case.p, np.nan)
    variances[kept] = reply.variances / np.diag(case.truth)[kept]
    watched = [np.median(variances[kept])]
    if case.spoilt_variable is not None and kept[case.spoilt_variable]:
        watched.append(variances[case.spoilt_variable])
    variance = max(watched, key=lambda ratio: abs(np.log(ratio)))
    surprises = reply.mahalanobis / kept.sum()
    warnings = {}
    for warning in reply.warnings:
        warnings[warning["code"]] = warnings.get(warning["code"], "") + warning["message"]
    vectors = arguments["rhs"][:, kept]
    true = np.vecdot(vectors @ case.truth[np.ix_(kept, kept)], vectors)
    along = np.vecdot(vectors, reply.product) / np.where(true > 0, true, np.nan)
    figures = map(float, (surprises.mean(), variance, *along))
    return Fit(case, arguments, surprises, variances, *figures, warnings)


def _padding_terms(found):
    """Only the padded variable is wrong, on the low side, and leaving it out mends the fit."""
    column, points = found.case.spoilt_variable, found.arguments["points"].copy()
    points[:, column] = np.nan  # so that they are scored on their other cells
    return {
        "the warning names it alone": found.named("stale_variables", "column") == {column},
        "its variance is too low, as the warning says": found.variances[column] < 1,
        "the other variances are right": _are_near_one(np.median(found.variances)),
        "the other cells are no surprise": _are_near_one(found.again(points=points).surprise),
        "excluding it is right": found.without_spoilt_variable().is_right,
    }


def _observed_variance(case, arguments, column):
    """A variable's variance from its own values alone, by weighted least squares."""
    values = arguments["data"][:, column]
    ages, seen = np.arange(len(values))[::-1], ~np.isnan(values)
    roots = np.sqrt(0.5 ** (ages / arguments.get("half_life", np.inf)))[seen]
    design = np.ones((len(values), 1))
    if case.has_covariates:
        design = np.column_stack([case.design[:, 0], case.design[:, 1:] == range(3)])
    design = design[seen] * roots[:, None]
    to_residuals = np.eye(len(roots)) - design @ np.linalg.pinv(design)
    return np.sum((to_residuals @ (roots * values[seen])) ** 2) / np.sum(
        (to_residuals * roots) ** 2
    )


def few_values_terms(found):
    """Only the variable that has few values is wrong, and only as far as they mislead."""
    case, column = found.case, found.case.spoilt_variable
    observed = _observed_variance(case, found.arguments, column) / case.truth[column, column]
    return {
        "the warning names it alone": found.named("few_values", "column") == {column},
        # What it borrows from the others may bring it nearer the truth than its own values are.
        "its variance is that of its values, or right": any(
            _are_near_one(found.variances[column] / each) for each in (observed, 1)
        ),
        "the other variances are right": _are_near_one(np.median(found.variances)),
        "fresh rows are no surprise": _are_near_one(found.surprise),
    }


def _wild_row_terms(found):
    """The fit errs on the cautious side, and removing the row mends it."""
    row, data = found.case.spoilt_row, found.arguments["data"]
    return {
        "the warning names it alone": found.named("wild_samples", "row") == {row},
        "the variances are too high": found.variance > 1,
        "fresh rows seem no stranger than they are": found.surprise < FACTOR,
        "removing it is right": found.on_rows(data, np.arange(len(data)) != row).is_right,
    }


def _marker_terms(found):
    """Only the fresh rows in which a pair differs are misjudged."""
    paired = found.case.fresh[:, : found.case.p // 4 * 2]
    agree = (paired[:, ::2] == paired[:, 1::2]).all(axis=1)
    named = found.named("rare_variables", "column")
    return {
        "the warning names paired variables": bool(named) and max(named) < paired.shape[1],
        "the variances are right": _are_near_one(found.variance),
        "rows whose pairs agree are no surprise": _are_near_one(found.surprises[agree].mean()),
    }


def _few_rows_terms(found):
    """The copies do no harm: the distinct rows alone are about as far off."""
    case = found.case
    distinct = np.sort(np.unique(case.data, axis=0, return_index=True)[1])
    alone = found.on_rows(case.with_effects(case.data, case.design), distinct)
    message = found.warnings.get("linked_samples", "")
    return {
        "the warning counts the distinct rows": f"leaves {len(distinct)}." in message,
        "the distances are theirs": _are_near_one(found.surprise / alone.surprise),
        "the variances are theirs": _are_near_one(found.variance / alone.variance),
    }


def _hidden_residual_terms(found):
    """The reply asks for `ddof`, and giving it mends the fit."""
    asking = (found.warnings.get(code, "") for code in ("looks_like_residuals", "linked_samples"))
    terms = {
        "a warning asks for ddof": any("ddof=" in message for message in asking),
        "the variances are right": _are_near_one(found.variance),
    }
    if not found.case.has_covariates:  # which refuse `ddof`
        terms["declaring ddof is right"] = found.again(ddof=found.case.n // 4).is_right
    return terms


def _terms_of_excuse(kind, chosen, found):
    """What must hold of a fit that is not right; nothing, if that fit has no excuse."""
    case = found.case
    if kind is padded:
        return _padding_terms(found)
    if kind is ended_early:
        return few_values_terms(found)
    if kind is wild_row and "robust" not in chosen:
        return _wild_row_terms(found)
    if kind is markers and found.arguments["method"] not in ("blend", "auto"):  # the remedy
        return _marker_terms(found)
    if kind is mostly_one_row and case.n // 4 - 3 * case.has_covariates < 8:  # degrees of freedom
        return _few_rows_terms(found)
    # Gaps, or variables that are fewer than the rows, hide how many degrees residuals have lost.
    hides = case.p < case.n or "missing" in chosen
    if kind in RESIDUALS and "ddof" not in case.options and hides:
        return _hidden_residual_terms(found)
    return {}


def unmet(kind, chosen, found):
    """The demands that a fit fails: none if it is right, or if it meets all terms of an excuse.

    A warning alone is no excuse, since most kinds get theirs whether the fit is right or not.
    """
    if found.is_right:
        return []
    terms = _terms_of_excuse(kind, chosen, found) or {"it is right": False}
    return [term for term, holds in terms.items() if not holds]
