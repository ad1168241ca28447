"""No kind of sample, under any option or pair of options, is confidently wrong."""

import numpy as np
import pytest

from tests.support import sweep
from widecov.estimation.options.requests import FitOptions, ReadOptions

pytestmark = pytest.mark.usefixtures("imputing_once")
N, P = 32, 40
# Every other option of a fit is in the sweep. One that is added later must join it, or say why not.
OUTSIDE = {
    **dict.fromkeys(ReadOptions.model_fields, "it only says how a file is read"),
    **dict.fromkeys(
        ("variables", "layout", "include", "exclude", "min_values"), "it only picks the numbers"
    ),
    **dict.fromkeys(("bandwidth", "rank", "penalty"), "with it, a method does not tune itself"),
    "loss": "it is for `spectral`, which does not tune itself",
    **dict.fromkeys(("target", "shrinkage"), "it is for `ledoit_wolf`, which does not tune itself"),
    **dict.fromkeys(("select", "gamma"), "the extended BIC holds no rows out"),
    **dict.fromkeys(
        ("transform", "pseudocount"), "it makes the samples, before they are looked at"
    ),
    **dict.fromkeys(("input", "n_samples"), "with it there are no rows"),
    "periods": "it only scales the result",
    "sample_weights": "it reaches the fit as the weights that `half_life` makes",
    "center": "it states a fact about the data; the tests of each treatment try both values",
}
COMBINATIONS = [
    pytest.param(chosen, id="+".join(chosen) or "plain", marks=pytest.mark.slow if chosen else ())
    for chosen in sweep.COMBINATIONS
]


@pytest.mark.parametrize("chosen", COMBINATIONS)
@pytest.mark.parametrize("kind", sweep.KINDS, ids=lambda kind: kind.__name__)
def test_fresh_rows_are_no_surprise_or_the_cause_is_named(kind, chosen):
    # Imputing is slow, so each kind meets it alone and beside one other option, which rotates.
    others = [name for name in sweep.OPTIONS if name != "missing"]
    partner = others[list(sweep.KINDS).index(kind) % len(others)]
    fill = "impute" if set(chosen) <= {"missing", partner} else "mean"
    case, arguments = sweep.request(kind, chosen, N, P, fill=fill)
    for method in sweep.SELF_TUNING:
        found = sweep.fit(case, method=method, **arguments)
        assert not sweep.unmet(kind, chosen, found), (method, found)
        if kind is sweep.independent:
            assert {"linked_samples", "wild_samples", "stale_variables"}.isdisjoint(found.warnings)
        elif sweep.KINDS[kind] and not (kind is sweep.wild_row and "robust" in chosen):
            assert sweep.KINDS[kind] in found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("method", sweep.SELF_TUNING)
def test_imputing_the_padded_cells_gives_what_the_true_ones_show(method):
    case, arguments = sweep.request(sweep.padded, (), N, P)
    arguments["data"][N // 5 :, case.spoilt_variable] = np.nan
    found = sweep.fit(case, method=method, missing="impute", **arguments)
    terms = sweep.few_values_terms(found)
    assert all(terms.values()), terms
    assert "stale_variables" not in found.warnings


def test_every_option_of_a_fit_is_in_the_sweep():
    swept = {"method"}
    for kind in sweep.KINDS:
        for chosen in sweep.COMBINATIONS:
            swept |= sweep.request(kind, chosen, N, P)[1].keys()
    assert FitOptions.model_fields.keys() - swept == OUTSIDE.keys()
