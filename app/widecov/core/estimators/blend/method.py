"""Which members there are, and blending them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from widecov.core.estimators.auto import Auto
from widecov.core.estimators.blend.clusters import Clusters
from widecov.core.estimators.blend.committee import Committee, Member, scored_folds
from widecov.core.estimators.blend.jumps import jump_floors
from widecov.core.estimators.blend.low_rank import LowRank
from widecov.core.estimators.blend.regressions import Band, Neighbours
from widecov.core.estimators.blend.weights import Evidence
from widecov.core.estimators.cross_validated import CrossValidated
from widecov.core.estimators.factor import Factor
from widecov.core.estimators.floor import floored_dense, floors_of
from widecov.core.estimators.linear import Oas
from widecov.core.forms import Whitened
from widecov.core.linalg import Array
from widecov.core.method import Estimate, Method
from widecov.core.samples.folds import FEWEST_SAMPLES, FOLDS
from widecov.core.samples.sample import Sample
from widecov.vocabulary.warnings import FitWarning

WIDEST = 2500  # beyond which its p × p matrices pass 450 MB, and their work grows as p³
_SMALLEST_SHARE = 0.01  # a member with less is not worth its fit to all the samples

# `make bench-members` shows what each one earns, by leaving it out.
_MEMBERS: tuple[Member, ...] = (
    # Drivers in the data's own units, where quiet variables are best not magnified (road speeds).
    ("raw", LowRank(CrossValidated())),
    # Plain shrinkage, which has the least to estimate when rows are very few (genes).
    ("raw", LowRank(Oas())),
    # Many drivers, with a noise of its own for each variable (genes).
    ("standard", LowRank(Factor(rank=12))),
    # The next variable along, when the rows can afford no more (frequency bands).
    ("standard", Band(1)),
    # Smooth curves and maps, and series listed beside their parts (sea temperatures, macro data).
    ("standard", Band(9)),
    # Smoothness first, and then the drivers that it leaves (spectra).
    ("standard", LowRank(CrossValidated(), after=Band(3))),
    # Close neighbours that the order hides; the small ridge keeps near copies tight (EEG).
    ("standard", Neighbours(6, 0.001)),
    # A few strong pairs among independent variables, which every other member shrinks away.
    ("standard", Neighbours(4, 0.001, beyond_chance=True)),
    # One market. It adds no likelihood, but makes portfolios steadier (cryptocurrencies).
    ("robust", LowRank(Factor(rank=1))),
    # A market and a few sectors, under heavy tails (stocks).
    ("robust", LowRank(Factor(rank=4))),
    # Weak, sparse links; four orders average out the choice of direction (questionnaires).
    ("robust", Neighbours(3, 0.02, orders=4)),
    # Wide neighbourhoods, as on a grid (sea temperatures).
    ("robust", Neighbours(20, 0.005)),
    # Nested groups first, and then the drivers that cross them (genes, microbes).
    ("robust", LowRank(CrossValidated(), after=Clusters())),
    # Neighbours among variables that have hardly moved yet (pixels, markers).
    ("floored", Neighbours(10, 0.02, orders=4)),
    # Smoothness and drivers, without magnifying the quietest stretches (spectra, pixels).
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
    uses_floors = True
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
                floors = np.maximum(floors_of(sample), jump_floors(sample))
                return Estimate(floored_dense(Whitened(whitener.upper()), floors), report)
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
