"""The calls that `import widecov` offers: the client's, but run in this process with no server."""

from widecov.calls.batch import Estimates
from widecov.calls.comparison import Comparison
from widecov.calls.estimate import Estimate
from widecov.library._calls import compare, estimate, estimate_many, losses
from widecov.library._model import Model, fit, load

__all__ = [
    "Comparison",
    "Estimate",
    "Estimates",
    "Model",
    "compare",
    "estimate",
    "estimate_many",
    "fit",
    "load",
    "losses",
]
