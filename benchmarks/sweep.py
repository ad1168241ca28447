"""The tests' sweep at other shapes and seeds, with both ways of filling gaps.

An argument, if there is one, is the first seed.
"""

import functools
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks.report import row, table, verdict
from tests.support import sweep
from widecov.runtime.threads import blas_threads

SHAPES = ((40, 20), (40, 28), (40, 34), (40, 52), (24, 72), (100, 120), (40, 400))
_SLOW_VARIABLES = 100  # beyond which the graphical lasso and imputing meet the single options only


class Outcome(NamedTuple):
    surprise: float
    variance: float
    leading: float
    total: float
    is_right: bool
    unmet: list[str]  # empty if the fit is right or excused
    about: tuple


def fits(kind, first_seed):
    found = []
    for seed, (n, p) in enumerate(SHAPES, first_seed):
        for chosen in sweep.COMBINATIONS:
            quick = p <= _SLOW_VARIABLES or len(chosen) < 2
            fill = "impute" if quick and seed % 2 else "mean"
            case, arguments = sweep.request(kind, chosen, n, p, seed, fill)
            with blas_threads(), sweep.imputing_once():
                for method in sweep.SELF_TUNING:
                    if quick or method != "graphical_lasso":
                        fit = sweep.fit(case, method=method, **arguments)
                        unmet, about = sweep.unmet(kind, chosen, fit), (n, p, chosen, fill, method)
                        ratios = fit.surprise, fit.variance, fit.leading, fit.total
                        found.append(Outcome(*ratios, fit.is_right, unmet, about))
    return found


def span(outcomes, figure):
    """The range that holds 98% of them."""
    ratios = [getattr(outcome, figure) for outcome in outcomes]
    return "{:.2f} to {:.2f}".format(*np.nanquantile(ratios, [0.01, 0.99])) if ratios else ""


def main(first_seed=1):
    table(
        *("kind of sample", "fits", "right", "distance over p", "variance over the truth"),
        *("`blend`: leading component", "`blend`: sum"),
        *("wrong, and excused", "wrong, with no excuse", "target"),
    )
    unexcused = []
    with ProcessPoolExecutor() as pool:
        results = pool.map(functools.partial(fits, first_seed=int(first_seed)), sweep.KINDS)
        for kind, found in zip(sweep.KINDS, results, strict=True):
            right = [outcome for outcome in found if outcome.is_right]
            wrong = [(kind.__name__, outcome) for outcome in found if outcome.unmet]
            blends = [outcome for outcome in right if outcome.about[-1] == "blend"]
            spans = [span(right, "surprise"), span(right, "variance")]
            spans += [span(blends, "leading"), span(blends, "total")]
            excused, name = len(found) - len(right) - len(wrong), kind.__name__.replace("_", " ")
            row(
                name,
                len(found),
                len(right),
                *spans,
                excused,
                len(wrong),
                verdict(len(wrong), most=0),
            )
            unexcused += wrong
    for case in unexcused:
        print(*case)


if __name__ == "__main__":
    main(*sys.argv[1:])
