"""The paper's three experiments."""

from pydantic import Field

from widecov.core.estimators import methods_taking
from widecov.estimation.options.parsing import Model
from widecov.simulation.spec import (
    Losses,
    Methods,
    PresetName,
    Seed,
    SimulationSpec,
    StudyMethod,
    Trials,
)

_GRIDS: dict[str, tuple[int | list[int], list[float], float | list[float]]] = {
    "risk_vs_condition": (120, [0.25, 0.4], [2.0**power for power in range(2, 11)]),
    "risk_vs_samples": (list(range(60, 181, 20)), [0.25, 0.4], 256.0),
    "risk_vs_eta": (120, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6], 256.0),
}
_METHODS = (
    "oracle",
    "fsopt",
    "cholesky",
    "ledoit_wolf",
    "nonlinear_shrinkage",
    "banded_precision",
    "banded_covariance",
)
_BANDWIDTH_FRACTION = 0.75  # the paper gives none; this one reproduces its prose


class PresetSpec(Model):
    """One of the paper's experiments. A banded method with no bandwidth gets ⌊3n/4⌋."""

    preset: PresetName
    methods: Methods = Field([StudyMethod(method=name) for name in _METHODS])
    losses: Losses = ["stein"]
    trials: Trials = 100
    seed: Seed = 0

    def expand(self) -> SimulationSpec:
        n, eta, condition = _GRIDS[self.preset]
        return SimulationSpec.model_validate(
            {
                **self.model_dump(exclude={"preset"}),
                "p": 200,
                "n": n,
                "population": {"kind": "two_block", "eta": eta, "condition": condition},
                "methods": [_with_bandwidth(method) for method in self.methods],
            }
        )


def _with_bandwidth(choice: StudyMethod) -> StudyMethod:
    given = choice.model_dump(exclude_none=True).keys() & {"bandwidth", "bandwidth_fraction"}
    if given or choice.method not in methods_taking("bandwidth"):
        return choice
    return choice.model_copy(update={"bandwidth_fraction": _BANDWIDTH_FRACTION})
