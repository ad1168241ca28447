"""The tests' sweep at other shapes and seeds, with both ways of filling gaps.

An argument, if there is one, is the first seed.
"""

import functools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.report import row, table, verdict
from tests.support import sweep
from widecov.runtime.threads import blas_threads

SHAPES = ((40, 20), (40, 28), (40, 34), (40, 52), (24, 72), (100, 120), (40, 400))
_SLOW_VARIABLES = 100  # beyond which the graphical lasso and imputing meet the single options only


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
                        outcome = sweep.outcome(case, arguments, method)
                        excused = sweep.is_excused(kind, chosen, method, case, outcome)
                        found.append((outcome, excused, (n, p, chosen, fill, method)))
    return found


def main(first_seed=1):
    table(
        *("kind of sample", "fits", "right", "distance over p", "variance over the truth"),
        *("wrong, and warned of", "wrong in silence", "target"),
    )
    silent = []
    with ProcessPoolExecutor() as pool:
        results = pool.map(functools.partial(fits, first_seed=int(first_seed)), sweep.KINDS)
        for kind, found in zip(sweep.KINDS, results, strict=True):
            right = [outcome for outcome, _, _ in found if outcome.is_right]
            wrong = [(kind.__name__, *about, o) for o, ok, about in found if not (ok or o.is_right)]
            spans = [
                "{:.2f} to {:.2f}".format(*np.quantile(ratios, [0.01, 0.99])) if ratios else ""
                for ratios in ([o.surprise for o in right], [o.variance for o in right])
            ]
            warned, name = len(found) - len(right) - len(wrong), kind.__name__.replace("_", " ")
            row(
                name,
                len(found),
                len(right),
                *spans,
                warned,
                len(wrong),
                verdict(len(wrong), most=0),
            )
            silent += wrong
    for case in silent:
        print(*case)


if __name__ == "__main__":
    main(*sys.argv[1:])
