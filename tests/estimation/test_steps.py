"""Preparing, planning and running a fit, and using it, behind a guard."""

import gc
import weakref

import numpy as np
import pytest

from tests.support.data import ALL_BUT_EFFECTS, assert_close, gaussian
from widecov.core.estimators.linear import Oas
from widecov.estimation.fit import estimate, fit, fit_to_store
from widecov.estimation.options.requests import EstimateOptions, FitOptions
from widecov.estimation.outputs.wanted import Wanted
from widecov.estimation.plan import Effort, plan_at, plan_fit
from widecov.estimation.prepare import prepare
from widecov.estimation.use import use
from widecov.runtime.guard import UNGUARDED, Guard
from widecov.tables.table import Table

DATA, POINTS = gaussian(20, 30), gaussian(3, 30, seed=1)
WIDE = np.random.default_rng(0).standard_normal((12, 2600))


class Recording(Guard):
    def __init__(self, refuse=False):
        self.costs, self._refuse = [], refuse

    def admit(self, cost):
        self.costs.append(cost)
        if self._refuse:
            raise PermissionError


def test_the_two_steps_give_what_one_request_does():
    rows = {"points": Table(POINTS), "rhs": Table(POINTS)}
    options = EstimateOptions(method="auto", outputs=ALL_BUT_EFFECTS)
    together = estimate({"data": Table(DATA), **rows}, options, UNGUARDED)
    fitted = fit_to_store({"data": Table(DATA)}, FitOptions(method="auto"), Effort())
    for _ in range(2):
        apart = use(fitted, Wanted(ALL_BUT_EFFECTS), rows)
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


@pytest.mark.parametrize(("outputs", "are_freed"), [(["variances"], True), (["p_value"], False)])
def test_the_data_are_freed_before_the_fit_unless_its_folds_need_them(
    monkeypatch, outputs, are_freed
):
    tables = {"data": Table(WIDE.copy()), "points": Table(WIDE[:2] + 1)}
    alive, seen, sound = weakref.ref(tables["data"].values), [], Oas.fit
    monkeypatch.setattr(Oas, "fit", lambda *given: seen.append(alive() is None) or sound(*given))
    estimate(tables, EstimateOptions(method="oas", outputs=outputs), UNGUARDED)
    assert seen[0] == are_freed


def wide_plan(wanted, can_afford):
    options = FitOptions(method="blend")
    prepared = prepare({"data": Table(WIDE)}, options, Guard())
    plan = plan_fit(options.build(), prepared, wanted, can_afford)
    assert plan_at(plan.effort, options.build(), prepared, wanted) == plan
    return plan


@pytest.mark.parametrize("wanted", [Wanted(["variances"]), None], ids=["request", "stored"])
def test_a_plan_is_the_most_thorough_that_is_affordable_or_else_the_cheapest(wanted):
    offered = []
    cheapest = wide_plan(wanted, lambda plan: offered.append(plan))
    assert offered[0].effort == Effort(0, calibrates=wanted is None, measures_errors=wanted is None)
    assert cheapest.cost.operations < min(plan.cost.operations for plan in offered)
    assert (cheapest.p_value_refusal is not None) == (wanted is None)
    limit = offered[1].cost.operations
    assert wide_plan(wanted, lambda plan: plan.cost.operations <= limit) == offered[1]


def test_a_stored_fit_gives_up_its_error_bars_before_anything_else():
    whole = wide_plan(None, lambda plan: True)
    next_best = wide_plan(None, lambda plan: plan.cost.operations < whole.cost.operations)
    assert next_best.effort == Effort(0, calibrates=True, measures_errors=False)
    assert (next_best.p_value_refusal, next_best.error_bar_refusal.code) == (None, "refit_needed")


def test_only_a_stored_wide_blend_plans_a_second_method_for_its_factors():
    stored, asked = (wide_plan(each, lambda plan: True) for each in (None, Wanted(["factors"])))
    assert (stored.methods, asked.methods) == ([stored.method, asked.method], [stored.substitute])
