"""What each output is, for code that names or labels outputs without computing them."""

from collections.abc import Collection
from dataclasses import dataclass

VARIABLES = "variables"
DEFAULT_OUTPUTS = ("covariance", "precision")
ROW_ARRAYS = ("points", "rhs")


@dataclass(frozen=True)
class Output:
    # What each axis runs over: the variables, the rows of an input array, or nothing with names.
    axes: tuple[str | None, ...]

    @property
    def dense(self) -> bool:
        return self.axes == (VARIABLES, VARIABLES)

    @property
    def needs(self) -> str | None:
        """The input array that it is computed for."""
        return next((axis for axis in self.axes if axis in ROW_ARRAYS), None)

    @property
    def is_one_array(self) -> bool:
        return bool(self.axes)


OUTPUTS = {
    "covariance": Output((VARIABLES, VARIABLES)),
    "precision": Output((VARIABLES, VARIABLES)),
    "correlation": Output((VARIABLES, VARIABLES)),
    "partial_correlation": Output((VARIABLES, VARIABLES)),
    "variances": Output((VARIABLES,)),
    "eigenvalues": Output((None,)),
    "factors": Output(()),
    "mahalanobis": Output(("points",)),
    "log_likelihood": Output(("points",)),
    "solution": Output(("rhs", VARIABLES)),
}
FACTOR_PARTS = {
    "diagonal": Output((VARIABLES,)),
    "loadings": Output((VARIABLES, None)),
    "weights": Output((None,)),
    "precision_band": Output((None, VARIABLES)),
    "covariance_band": Output((None, VARIABLES)),
    "residual_variances": Output((VARIABLES,)),
}


def implied_outputs(arrays: Collection[str]) -> list[str]:
    """What someone who sends these arrays, and names no outputs, is after."""
    return [
        next(name for name, output in OUTPUTS.items() if output.needs == array)
        for array in ROW_ARRAYS
        if array in arrays
    ]
