"""What each of `blend`'s members earns: the league's scores with it, less those without it.

The argument is the folder of data. A gain is the median over a data set's splits.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np

from benchmarks import league
from benchmarks.report import row, table
from widecov.core.estimators.blend import member_lists
from widecov.runtime.threads import blas_threads


def scores(folder, left_out):
    members = tuple(member for member in member_lists.DENSE if member != left_out)
    with blas_threads(), mock.patch.object(member_lists, "DENSE", members):
        return np.array(
            [[league.score("blend", *x) for x in league.splits(folder, n)] for n in league.NAMES]
        )


def main(folder):
    cases = [None, *member_lists.DENSE]
    with ProcessPoolExecutor() as pool:
        whole, *others = pool.map(scores, [folder] * len(cases), cases)
    table("view", "member", "its largest gains")
    for (view, model), without in zip(member_lists.DENSE, others, strict=True):
        gains = np.median(whole - without, axis=1)
        best = (f"{league.NAMES[i]} {gains[i]:.4f}" for i in np.argsort(-gains)[:3])
        row(view, model.label, ", ".join(best))


if __name__ == "__main__":
    main(sys.argv[1])
