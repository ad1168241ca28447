"""Ordinary but awkward samples, under each option and pair of options, judged by fresh rows.

The tests run one shape of it, and benchmarks/sweep.py runs many.
"""

import itertools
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
    watched: tuple = ()  # variables whose own variances must hold, besides the median's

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
    case.data[case.n * 4 // 5] *= 100


def ended_early(case):
    case.data[case.n * 2 // 5 :, 3] = np.nan
    case.options["missing"], case.watched = "mean", (3,)


def padded(case):
    case.data[case.n // 5 :, 3] = case.effects[:, 3] = 0
    case.watched = (3,)


def markers(case):
    """Binary variables, of which pairs agree in the samples and later differ now and then."""
    case.data, case.fresh = ((rows > 0.5) * 1.0 for rows in (case.data, case.fresh))
    flips = case.random.random((FRESH_ROWS, case.p // 4)) < 0.5 / case.n
    count = flips.shape[1]
    case.data[:, 1 : 2 * count : 2] = case.data[:, : 2 * count : 2]
    case.fresh[:, 1 : 2 * count : 2] = case.fresh[:, : 2 * count : 2] != flips
    case.truth, case.effects = np.diag(case.fresh.var(axis=0)), 0 * case.effects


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
    return case, {"data": data, "points": points, "outputs": "mahalanobis,variances", **options}


def imputing_once():
    """Inside it, methods that are fitted to the same gappy rows share one filling of them."""
    sound, known = imputation.completed, {}

    def completed(data, weights, design):
        parts = (data, data.shape, weights, design.columns, design.center)
        key = tuple(np.asarray(part, float).tobytes() for part in parts)
        if key not in known:
            known[key] = sound(data, weights, design)
        return known[key].copy()

    return mock.patch.object(imputation, "completed", completed)


@dataclass(frozen=True)
class Outcome:
    surprise: float  # fresh rows' mean squared distance, over p
    variance: float  # over the truth: the median's, or a watched variable's if that is further off
    warnings: frozenset

    @property
    def is_right(self):
        return all(1 / FACTOR < ratio < FACTOR for ratio in (self.surprise, self.variance))


def outcome(case, arguments, method):
    reply = widecov.estimate(method=method, **arguments)
    ratios = reply.variances / np.diag(case.truth)
    variance = max([np.median(ratios), *ratios[list(case.watched)]], key=lambda x: abs(np.log(x)))
    codes = frozenset(warning["code"] for warning in reply.warnings)
    return Outcome(float(reply.mahalanobis.mean()) / case.p, float(variance), codes)


def is_excused(kind, chosen, method, case, found):
    """What cannot be put right is named, with its remedy."""
    if kind is padded or (kind is wild_row and "robust" not in chosen):
        return KINDS[kind] in found.warnings
    if kind is markers:
        return method not in ("blend", "auto") and "rare_variables" in found.warnings
    if kind is ended_early:
        return "few_values" in found.warnings and 1 / FACTOR < found.surprise < FACTOR
    if kind is mostly_one_row:  # where under eight degrees of freedom are left
        return case.n // 4 - 3 * ("covariates" in chosen) < 8 and "linked_samples" in found.warnings
    # Gaps, or variables that are fewer than the rows, hide how many degrees residuals have lost.
    hidden = kind in RESIDUALS and "ddof" not in case.options
    hidden &= case.p < case.n or "missing" in chosen
    return hidden and bool({"looks_like_residuals", "linked_samples"} & found.warnings)
