"""What a reply says of a `blend`: each member's weight and score, and what knowledge earned."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from widecov.core.estimators.blend.ensemble import Ensemble
from widecov.core.estimators.blend.weights import FoldEvidence
from widecov.core.linalg import Array
from widecov.core.samples.sample import Sample
from widecov.vocabulary.warnings import FitWarning, Notice

_NO_WEIGHT = "On held-out rows it added nothing to what the samples show."


def report(
    ensemble: Ensemble,
    evidence: FoldEvidence,
    weights: Array,
    sample: Sample,
    left_out: Mapping[str, str],
) -> tuple[dict[str, Any], tuple[Notice, ...]]:
    """Return the reply's `parameters`, and a warning for each array of knowledge with no weight.

    `left_out` says why some of those arrays had no members at all.
    """
    members: list[dict[str, Any]] = []
    offset, known = sample.log_scale / sample.p, sample.knowledge.names
    for number in map(int, np.argsort(-weights, kind="stable")):
        (view, model), error = ensemble.members[number], ensemble.errors.get(number)
        score = None if error else sample.parts * (ensemble.score_of(number, evidence) - offset)
        about = {"model": model.label, "view": view, "weight": float(weights[number])}
        about |= {"knowledge": model.knowledge} if known else {}
        members.append(about | {"score": score, "error": error})
    parameters = {"score": sample.parts * (evidence.score(weights) - offset), "members": members}

    shares, notices = dict[str, float](), list[Notice]()
    for name in known:
        own = [member["weight"] for member in members if member["knowledge"] == name]
        shares[name] = float(sum(own) / weights.sum())
        if name in left_out:
            about = {"model": name, "view": "standard", "weight": 0.0, "knowledge": name}
            members.append(about | {"score": None, "error": left_out[name]})
        if not shares[name]:
            notices.append(_unused(name, left_out.get(name, _NO_WEIGHT)))
    return parameters | ({"knowledge": shares} if known else {}), tuple(notices)


def not_blended(name: str) -> Notice:
    """Return the warning that the array `name` went unused, since `auto` replaced `blend`."""
    return _unused(name, "`auto` answered in place of `blend`, and cannot use it.")


def _unused(name: str, cause: str) -> Notice:
    """Return the warning that the array `name` earned no weight, for this `cause`."""
    return FitWarning.UNUSED_KNOWLEDGE(f"`{name}` earned no weight. {cause}")
