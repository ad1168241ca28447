"""The `auto` method, which picks the simple model under which held-out samples are most likely.

Some scores lose a penalty, in nats per sample and variable, for a risk that five folds are too few
to show. See "`auto`" in docs/methods.md.

- A variable that moves in at most three samples has a variance that means little. It counts against
  the candidates that trust each variable's own variance.
- Neighbours that once jumped together look tightly linked. They count against `banded_precision`,
  by the likelihood that it would lose if one of them jumped alone.

The chosen estimate then gets `blend`'s floor for variables that mostly hold one value.
"""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from widecov.core import floors
from widecov.core.cross_validation import CrossValidationScore, cross_validate
from widecov.core.estimators.banded import BandedPrecision
from widecov.core.estimators.cross_validated import CrossValidated
from widecov.core.estimators.factor import Factor
from widecov.core.estimators.kernel import QuadraticInverseShrinkage
from widecov.core.estimators.linear import LedoitWolf, Oas
from widecov.core.forms import Form
from widecov.core.linalg import uses_every_core
from widecov.core.method import Estimate, Method, Price, checked_fit
from widecov.core.samples.folds import FEWEST_SAMPLES, FOLDS, can_fold
from widecov.core.samples.sample import Sample
from widecov.errors import UnusableError
from widecov.runtime.spreading import spread_over_cores

_FEWEST_FOR_PENALTIES = 13  # with fewer, every variable looks rare or jumpy
# A variable is rare if it leaves its usual value in at most this many samples.
_RARE_MOVES, _NATS_PER_RARE_VARIABLE = 3, 2.0
# A jump holds this share of its variable's variance, and recurs alone at this share of its rate.
_JUMP_SHARE, _JUMP_RECURRENCE = 1 / 3, 0.1

_CANDIDATES = (
    LedoitWolf(),
    Oas(),
    QuadraticInverseShrinkage(),
    CrossValidated(),
    Factor(),
    BandedPrecision(),
)
_LAST_RESORT = Oas()  # where no candidate has a score


@dataclass(frozen=True)
class _Candidate:
    """A method that `auto` may pick, on raw or on standardised data, with its score."""

    method: Method
    standardize: bool
    score: float | None = None  # net of the penalty
    penalty: float = 0.0
    error: str | None = None

    def report(self, parts: int) -> dict[str, Any]:
        """Return this candidate's entry in the reply's `parameters.candidates`.

        Scores are per variable, each of which has `parts` real columns: 2 if complex, else 1.
        """
        given = ((each, getattr(self.method, each.name)) for each in fields(self.method))
        parameters = {each.name: value for each, value in given if value != each.default}
        own = replace(self, score=self.score and self.score * parts, penalty=self.penalty * parts)
        return {**vars(own), "method": self.method.name, "parameters": parameters}

    def fit(self, sample: Sample) -> Estimate:
        """Fit the candidate to the whole sample, and apply the sample's variance floors."""
        if self.standardize and sample.scale is None:
            fitted = self.method.estimate(sample.standardized())
        else:
            fitted = checked_fit(self.method, sample)
        form = fitted.form if sample.floors is None else _floored(fitted.form, sample)
        return replace(fitted, form=form)


@dataclass(frozen=True)
class Auto(Method):
    """The best of six simple methods, raw or standardised, by cross-validated likelihood."""

    name = "auto"
    best_for = "One simple model for real data, chosen for you; linear in the number of variables."
    source = "Chosen by Gaussian log-likelihood on contiguous folds"
    uses_variable_order = True
    takes_weights = True
    uses_floors = True

    @property
    def uses_folds(self) -> bool:
        """True: the candidate methods are always compared by cross-validation."""
        return True

    def fit(self, sample: Sample) -> Estimate:
        """Cross-validate the candidate methods, and return the estimate of the best one.

        If its fit fails, the next best is taken. If none has a score, `oas` is.
        """
        table = _ranked(_score_candidates(sample))
        while (chosen := table[0]).score is not None:
            try:
                fitted = chosen.fit(sample)
                break
            except UnusableError as error:
                table = [*table[1:], replace(chosen, score=None, error=error.detail)]
        else:
            chosen = _Candidate(_LAST_RESORT, sample.scale is not None)
            fitted = chosen.fit(sample)
        parameters = {
            "selected": chosen.method.name,
            "standardize": chosen.standardize,
            **fitted.parameters,
            "candidates": [candidate.report(sample.parts) for candidate in table],
        }
        return replace(fitted, parameters=parameters, settled=_WithFixedChoice(chosen))

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of cross-validating every candidate on n × p values."""
        one = CrossValidated().price(n, p).operations + 2000.0 * n * p + 1e5 * p + 1e8
        usual = super().price(n, p).with_operations(2 * FOLDS * one, refits=2 * FOLDS)
        # On wide data the raw and the standardised folds are scored side by side.
        return replace(usual, extra_floats=usual.extra_floats + 2 * n * p * uses_every_core(n, p))


@dataclass(frozen=True)
class _WithFixedChoice(Auto):
    """`auto` held to the candidate that an earlier fit chose."""

    candidate: _Candidate

    def fit(self, sample: Sample) -> Estimate:
        """Estimate the covariance by the candidate chosen earlier, with no new comparison."""
        return self.candidate.fit(sample)


def _score_candidates(sample: Sample) -> list[_Candidate]:
    """Cross-validate each candidate method on raw and on standardised data, less penalties.

    A sample that the caller has standardised is scored in that way alone.
    """
    table, rare_penalty = [], _rare_variable_risk(sample)
    scalings = (False, True) if sample.scale is None else (True,)

    def scores_of(standardize: bool) -> dict[Method, CrossValidationScore]:
        """Cross-validate the candidates on the raw or on the standardised data."""
        methods = [m for m in _CANDIDATES if m.takes_weights or sample.weights is None]
        # Units make no difference to a banded estimate, unless a fold holds a variable constant.
        if standardize != scalings[0] and not rare_penalty:
            methods.remove(BandedPrecision())
        if not can_fold(sample):
            reason = f"Cross-validation needs {FEWEST_SAMPLES} samples, and there are fewer."
            return {method: CrossValidationScore(method, None, reason) for method in methods}
        scores = cross_validate(methods, sample, standardize=standardize)
        return dict(zip(methods, scores, strict=True))

    known: dict[Method, CrossValidationScore] = {}
    jump_risk = functools.cache(functools.partial(_lone_jump_risk, sample=sample))  # costs a fit
    side_by_side = len(scalings) > 1 and uses_every_core(*sample.values.shape)
    each = spread_over_cores if side_by_side else map
    for standardize, scores in zip(scalings, list(each(scores_of, scalings)), strict=True):
        known.update(scores)
        for scored in known.values():
            penalty = rare_penalty * standardize
            if isinstance(scored.method, BandedPrecision):
                penalty = rare_penalty + jump_risk(scored.method)
            score = None if scored.score is None else scored.score - penalty
            table.append(_Candidate(scored.method, standardize, score, penalty, scored.error))
    return table


def _ranked(table: list[_Candidate]) -> list[_Candidate]:
    """Sort `auto`'s candidates by score, best first, and those with no score last.

    Scores that differ by rounding alone tie, so that units cannot sway the choice.
    """
    best = max((row.score for row in table if row.score is not None), default=0.0)
    tied = [
        row if row.score is None else replace(row, score=best + round(row.score - best, 8))
        for row in table
    ]
    return sorted(tied, key=lambda row: np.inf if row.score is None else -row.score)


def _rare_variable_risk(sample: Sample) -> float:
    """Return the score penalty for relying on the sample variances of variables that seldom move.

    A variable that leaves its usual value in only a few samples (a rare count, a border pixel) will
    later move further than any fold shows.
    """
    if sample.n < _FEWEST_FOR_PENALTIES:
        return 0.0
    usual = np.median(sample.values[: 2 * _RARE_MOVES + 1], axis=0)
    moves = np.count_nonzero(sample.values != usual, axis=0)
    return _NATS_PER_RARE_VARIABLE * float(np.mean(moves <= _RARE_MOVES))


def _lone_jump_risk(method: BandedPrecision, sample: Sample) -> float:
    """Return a banded estimate's score penalty for neighbours that once jumped together.

    One sample that holds a third of a variable's variance decides its regression. This is the cost
    if that jump recurs without the neighbours, at a tenth of its observed rate.
    """
    jumps = np.maximum(sample.values.max(axis=0), -sample.values.min(axis=0))
    jumps[jumps**2 <= _JUMP_SHARE * sample.m * sample.variances] = 0
    if sample.n < _FEWEST_FOR_PENALTIES or not jumps.any() or not method.bandwidth:
        return 0.0
    # Variables further apart than the bandwidth do not interact, and so can share a row.
    stride, columns = (method.bandwidth + 1) * sample.parts, np.arange(sample.p)
    rows = np.zeros((stride, sample.p))
    rows[columns % stride, columns] = jumps
    distance = float(method.fit(sample).form.mahalanobis(rows).sum())
    return _JUMP_RECURRENCE * distance / (2 * sample.n * sample.p)


def _floored(form: Form, sample: Sample) -> Form:
    """Apply the sample's variance floors to a banded-precision or a low-rank covariance.

    The result has the same structure, so that the `factors` output keeps its keys.
    """
    least = floors.scaled_rare_move_floors(sample)
    if form.bandwidth is None:
        return floors.floored_low_rank(form, least)
    if (extra := floors.shortfall(least, floors.band_precision_diagonal(form.factors()))) is None:
        return form
    return BandedPrecision().regress(sample, form.bandwidth // sample.parts, extra)
