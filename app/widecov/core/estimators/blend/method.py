"""Which members there are, and blending them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from widecov.core.estimators.auto import Auto
from widecov.core.estimators.blend.clusters import Clusters
from widecov.core.estimators.blend.committee import Committee, Member, scored_folds
from widecov.core.estimators.blend.low_rank import LowRank
from widecov.core.estimators.blend.regressions import Band, Neighbours
from widecov.core.estimators.blend.weights import Evidence
from widecov.core.estimators.cross_validated import CrossValidated
from widecov.core.estimators.factor import Factor
from widecov.core.estimators.linear import Oas
from widecov.core.forms import Whitened
from widecov.core.linalg import Array
from widecov.core.method import Estimate, Method
from widecov.core.samples.folds import FEWEST_SAMPLES, FOLDS
from widecov.core.samples.sample import Sample
from widecov.vocabulary.warnings import FitWarning

WIDEST = 2500
_SMALLEST_SHARE = 0.01  # a member with less is not worth its fit to all the samples

_MEMBERS: tuple[Member, ...] = (
    ("raw", LowRank(CrossValidated())),
    ("raw", LowRank(Oas())),
    ("standard", LowRank(Factor(rank=12))),
    ("standard", Band(1)),
    ("standard", Band(9)),
    ("standard", LowRank(CrossValidated(), after=Band(3))),
    ("standard", Neighbours(6, 0.001)),
    ("standard", Neighbours(4, 0.001, beyond_chance=True)),
    ("robust", LowRank(Factor(rank=1))),
    ("robust", LowRank(Factor(rank=4))),
    ("robust", Neighbours(3, 0.02, orders=4)),
    ("robust", Neighbours(20, 0.005)),
    ("robust", Clusters()),
    ("robust", LowRank(CrossValidated(), after=Clusters())),
    ("floored", Neighbours(10, 0.02, orders=4)),
    ("floored", LowRank(CrossValidated(), after=Band(3))),
)


@dataclass(frozen=True)
class Blend(Method):
    name = "blend"
    best_for = "Portfolios, likelihoods and distances on real data; the choice when in doubt."
    source = (
        "Several models' Cholesky factors, summed as by Johansson, Ogut, Pelger, Schmelzer and "
        "Boyd (2023), with weights from held-out likelihood"
    )
    uses_variable_order = True
    takes_weights = True
    costly = True

    @property
    def uses_folds(self) -> bool:
        return True

    def fit(self, sample: Sample) -> Estimate:
        if sample.p > WIDEST:
            return _replaced(sample, f"takes up to {WIDEST:,} variables")
        if sample.n < FEWEST_SAMPLES:
            return _replaced(sample, f"needs {FEWEST_SAMPLES} samples")
        committee = Committee(_MEMBERS)
        evidence = committee.evidence(sample)
        # A member that fails on all the samples is left out, and the others are weighed anew.
        while evidence and (weights := committee.weights(evidence, _SMALLEST_SHARE)).any():
            if whitener := committee.summed(sample, weights):
                report = _report(committee, evidence, weights, sample.log_scale / sample.p)
                return Estimate(Whitened(whitener.upper()), report)
        return _replaced(sample, "has no member that fits these data")

    def operations(self, n: int, p: int) -> float:
        if p > WIDEST:
            return Auto().operations(n, p)
        one_fit = 3 * CrossValidated().operations(n, p) + p * p * (2.0 * p + 6 * n + 1000) + 5e8
        return (1 + len(scored_folds(n, p) or range(FOLDS))) * one_fit

    def dense_matrices(self, p: int) -> int:
        return 0 if p > WIDEST else 9

    def extra_floats(self, n: int, p: int) -> int:
        return 0 if p > WIDEST else (6 + 2 * len(_MEMBERS) // FOLDS) * n * p + 2600 * p


def _report(
    committee: Committee, evidence: Evidence, weights: Array, offset: float
) -> dict[str, Any]:
    members = []
    for number in map(int, np.argsort(-weights, kind="stable")):
        (view, model), error = committee.members[number], committee.errors.get(number)
        score = None if error else evidence.of(np.array([number])).score(np.ones(1)) - offset
        about = {"model": model.label, "view": view, "weight": float(weights[number])}
        members.append(about | {"score": score, "error": error})
    return {"score": evidence.score(weights) - offset, "members": members}


def _replaced(sample: Sample, reason: str) -> Estimate:
    chosen = Auto().fit(sample)
    message = f"`blend` {reason}, so this is `auto`'s choice: {chosen.parameters['selected']}."
    return replace(chosen, notices=(*chosen.notices, FitWarning.BLEND_REPLACED(message)))
