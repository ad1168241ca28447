"""Ready-made studies: the three experiments of Besson (2025), and one of beamforming."""

from pydantic import Field

from widecov.core.estimators import methods_taking
from widecov.estimation.options.parsing import OptionsModel
from widecov.simulation.spec import (
    Losses,
    Methods,
    PresetName,
    Seed,
    SimulationSpec,
    StudyMethod,
    Trials,
)

# The n, eta and condition of each of the paper's experiments.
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
_BEAMFORMER = {
    "p": 64,
    "n": [10, 15, 20, 30, 45, 64, 96, 128],
    "population": {"kind": "array", "interferers": 10, "power_db": 30.0},
    "methods": ["blend", "cross_validated", "ledoit_wolf", "oas", "cholesky"],
    "losses": ["sinr"],
}


class PresetSpec(OptionsModel):
    """A ready-made study, chosen by name.

    The `risk_vs_…` presets are the experiments of Besson (2025). In them, a banded method with no
    bandwidth gets ⌊3n/4⌋. `sinr_vs_snapshots` is a study of beamforming, and has defaults of its
    own for methods and losses.
    """

    preset: PresetName
    methods: Methods = Field([StudyMethod(method=name) for name in _METHODS])
    losses: Losses = ["stein"]
    trials: Trials = 100
    seed: Seed = 0

    def expand(self) -> SimulationSpec:
        """Return the full spec of the study that this preset stands for."""
        if self.preset not in _GRIDS:
            given = {key: getattr(self, key) for key in self.model_fields_set - {"preset"}}
            return SimulationSpec.model_validate(_BEAMFORMER | given)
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
    """Give a banded method that has no bandwidth one of 3n/4; return any other as it is."""
    given = choice.model_dump(exclude_none=True).keys() & {"bandwidth", "bandwidth_fraction"}
    if given or choice.method not in methods_taking("bandwidth"):
        return choice
    return choice.model_copy(update={"bandwidth_fraction": _BANDWIDTH_FRACTION})
