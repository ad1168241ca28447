"""Fitting and using as two steps, behind a guard."""

import gc
import weakref

import pytest

from tests.support.data import assert_close, gaussian
from widecov.estimation.fit import estimate, fit, fit_to_store
from widecov.estimation.options.requests import EstimateOptions, FitOptions
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.plan import Effort
from widecov.estimation.use import use
from widecov.runtime.guard import UNGUARDED, Guard
from widecov.tables.table import Table
from widecov.vocabulary.outputs import OUTPUTS

DATA, POINTS = gaussian(20, 30), gaussian(3, 30, seed=1)


class Recording(Guard):
    def __init__(self, refuse=False):
        self.costs, self._refuse = [], refuse

    def admit(self, cost):
        self.costs.append(cost)
        if self._refuse:
            raise PermissionError


def test_the_two_steps_give_what_one_request_does():
    rows = {"points": Table(POINTS), "rhs": Table(POINTS)}
    options = EstimateOptions(method="auto", outputs=list(OUTPUTS))
    together = estimate({"data": Table(DATA), **rows}, options, UNGUARDED)
    fitted = fit_to_store({"data": Table(DATA)}, FitOptions(method="auto"), Effort())
    for _ in range(2):
        apart = use(fitted, Wanted(list(OUTPUTS)), rows)
        for (name, ours), (_, theirs) in zip(apart.flat(), together.flat(), strict=True):
            assert (ours == theirs).all(), name
    assert_close(apart.summary.pop("mean"), together.summary.pop("mean"), 0)
    assert apart.summary == together.summary


def test_a_fit_keeps_none_of_the_samples():
    data = DATA.copy()
    alive, fitted = weakref.ref(data), fit({"data": Table(data)}, FitOptions())[0]
    del data
    gc.collect()
    assert (alive(), fitted.summary["n_samples"]) == (None, 20)


def test_the_guard_hears_of_each_steps_cost_and_may_refuse():
    guard = Recording()
    use(fit({"data": Table(DATA)}, FitOptions(), guard=guard)[0], Wanted(["precision"]), {}, guard)
    assert [cost.dense_variables for cost in guard.costs] == [0, 30]
    with pytest.raises(PermissionError):
        fit({"data": Table(DATA)}, FitOptions(), guard=Recording(refuse=True))
