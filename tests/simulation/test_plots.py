"""A study that has filled only some of its panels can still be drawn."""

import pytest

from widecov.simulation.plots import draw_risks
from widecov.simulation.spec import SimulationSpec


@pytest.mark.slow
@pytest.mark.parametrize("n", [[5], [5, 9], list(range(3, 200, 15))], ids=len)
@pytest.mark.parametrize("filled", [[], [3], [4]], ids=str)
def test_a_logarithmic_axis_on_an_empty_panel(n, filled):
    population = {"kind": "ar1", "rho": 0.5}
    spec = SimulationSpec(p=[3, 4], n=n, population=population, methods=["oas", "cholesky"])
    rows = [
        {"p": p, "n": n[0], "rho": 0.5, "label": label, "loss": "stein", "mean": mean, "stderr": 1}
        for p in filled
        for label, mean in (("oas", 2.0), ("cholesky", 900.0))
    ]
    assert b"no results yet" in draw_risks(spec, rows, "stein", "n", "svg")
