"""Each shortcut to a held-out likelihood gives what a whole fit would."""

import numpy as np
import pytest

from tests.support.data import assert_close, gaussian, prepare
from widecov.core.estimators import build_method
from widecov.core.samples.folds import folds_of

SMOOTH = np.cumsum(np.cumsum(np.cumsum(gaussian(40, 300), axis=1), axis=1), axis=1)
DATA = {
    "wide": np.hstack([gaussian(70, 700, seed, rho=0.5) for seed in range(15)]),
    "tall": gaussian(900, 7),
    "a constant and a copy": gaussian(30, 40)[:, [0, 0, *range(1, 40)]] * (np.arange(41) != 9),
    "nearly dependent": SMOOTH,
}
VARIANTS = [(name, {}) for name in ("ledoit_wolf", "oas", "qis", "cross_validated")]
VARIANTS += [("factor", {"rank": rank}) for rank in (0, 3)]
VARIANTS += [("banded_precision", {"bandwidth": width}) for width in (0, 1, 4, 6, 28)]


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("standardize", [False, True])
def test_the_shortcut(name, standardize):
    (fold,) = folds_of(prepare(DATA[name]), standardize=standardize, only=[1])
    for method, parameters in VARIANTS:
        if parameters.get("bandwidth", 0) < fold.train.m:
            method = build_method(method, **parameters)
            assert_close(
                method.held_out(fold), method.fit(fold.train).form.log_likelihood(fold.test)
            )
