"""Every output, declared once. How each is computed is in estimation/outputs/compute.py.

The option's values, the reply's schema, the fields of `Estimate` and docs/reference/http.md all
follow from `Outputs`. Run `make openapi` after changing it.
"""

import functools
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from numpy.typing import NDArray

from widecov.vocabulary.arrays import COVARIATES, ROW_ARRAYS, VARIABLES

NOT_IN_MINIMAL_REPLY = frozenset({"mean", "variables", "parameters", "diagnostics"})
DEFAULT_OUTPUTS = ("covariance", "precision")
ERROR_BARS = ("solution_sd", "filled_sd")  # which come from held-out rows, as `p_value` does
EACH_ERROR_BAR = "Each of `solution_sd` and `filled_sd`"  # as a message begins
DRAWS = "draws"  # the output, and the axis that the option `count` gives the length of
DEFAULT_DRAWS = 100

_Array = NDArray[Any]  # float64, or complex128 for complex data
_SQUARE = (VARIABLES, VARIABLES)
_NAME_OR_INDEX = "Names, or if there are none, positions from 0 among the variables that were sent."


@dataclass(frozen=True)
class Output:
    """The axes and description of one output, such as `covariance`, or of one array within it."""

    # What each axis runs over: the variables, an input array's rows, the draws, the covariates'
    # regressors, or nothing with names.
    axes: tuple[str | None, ...]
    description: str = ""
    parts: dict[str, "Output"] = field(default_factory=dict)  # of one that is several arrays
    is_table: bool = False  # its parts are the columns of one table
    default_top: int | None = None  # of one that `top` cuts short
    holds_variables: bool = False  # rather than numbers
    may_be_complex: bool = False  # it is so if the data are

    @property
    def dense(self) -> bool:
        """Whether the output is a p × p matrix."""
        return self.axes == _SQUARE

    @functools.cached_property
    def needs(self) -> str | None:
        """The name of the input array, such as `points`, that the output is for, if any."""
        return next((axis for axis in self.axes if axis in ROW_ARRAYS), None)

    @property
    def by_variable(self) -> bool:
        """Whether the output has entries for each variable, so that `subset` cuts it."""
        parts = self.parts.values()
        return self.is_table or VARIABLES in self.axes or any(part.by_variable for part in parts)

    @property
    def is_one_array(self) -> bool:
        """Whether the output is a single array, which any format can hold."""
        return not self.parts


def _declared(output: Output) -> Any:
    """Return a dataclass field that defaults to None, and holds `output` in its metadata."""
    return field(default=None, metadata={"output": output})


def _output(axes: tuple[str | None, ...], description: str, **parts: Output) -> Any:
    """Return the field of `Outputs` that declares an output with these axes and parts."""
    # What runs over the variables has their phases, unless it is a vector of their variances.
    has_phases = VARIABLES in axes and len(axes) > 1
    return _declared(Output(axes, description, parts, may_be_complex=has_phases))


@dataclass(frozen=True)
class Outputs:
    """Every output as a field, which is None unless it was asked for."""

    covariance: _Array | None = _output(
        _SQUARE, "The estimate Σ̂, exactly symmetric and positive definite."
    )
    precision: _Array | None = _output(
        _SQUARE, "The inverse Σ̂⁻¹, exactly symmetric and positive definite."
    )
    correlation: _Array | None = _output(_SQUARE, "Σ̂ scaled to ones on the diagonal.")
    partial_correlation: _Array | None = _output(
        _SQUARE, "Each pair's correlation given all the others, with ones on the diagonal."
    )
    variances: _Array | None = _output((VARIABLES,), "The diagonal of Σ̂.")
    eigenvalues: _Array | None = _output((None,), "The eigenvalues of Σ̂, in descending order.")
    factors: dict[str, _Array] | None = _output(
        (),
        "Σ̂ in the form in which the method holds it: diagonal plus low rank, or banded.",
        diagonal=Output((VARIABLES,)),
        loadings=Output((VARIABLES, None)),
        weights=Output((None,)),
        precision_band=Output((None, VARIABLES)),
        covariance_band=Output((None, VARIABLES)),
        residual_variances=Output((VARIABLES,)),
    )
    mahalanobis: _Array | None = _output(
        ("points",), "The squared Mahalanobis distance of each of `points` from `mean`."
    )
    log_likelihood: _Array | None = _output(
        ("points",), "The Gaussian log-density of each of `points`."
    )
    solution: _Array | None = _output(("rhs", VARIABLES), "Σ̂⁻¹ applied to each row of `rhs`.")
    _: KW_ONLY  # new outputs go below, so that the arguments of `Estimate` keep their places
    p_value: _Array | None = _output(
        ("points",),
        "For each of `points`, the chance that an ordinary new sample lies at least as far out.",
    )
    whitened: _Array | None = _output(
        ("points", VARIABLES),
        "L⁻¹(point − mean), where Σ̂ = LLᵀ. Each entry is a variable's standardised residual, "
        "given the variables before it.",
    )
    filled: _Array | None = _output(
        ("points", VARIABLES),
        "`points`, with each gap replaced by its expected value given the row's other cells.",
    )
    product: _Array | None = _output(("rhs", VARIABLES), "Σ̂ applied to each row of `rhs`.")
    links: dict[str, NDArray[Any]] | None = _declared(
        Output(
            (),
            "The `top` pairs of variables by absolute partial correlation, strongest first, even "
            "if the later ones are zero. It is one table in CSV and Arrow.",
            {
                "first": Output((None,), _NAME_OR_INDEX, holds_variables=True),
                "second": Output((None,), _NAME_OR_INDEX, holds_variables=True),
                "partial_correlation": Output((None,)),
            },
            is_table=True,
            default_top=100,
        )
    )
    components: dict[str, _Array] | None = _declared(
        Output(
            (),
            "The `top` largest eigenvalues of Σ̂, and their eigenvectors as rows.",
            {"eigenvalues": Output((None,)), "vectors": Output((None, VARIABLES))},
            default_top=10,
        )
    )
    solution_sd: _Array | None = _output(
        ("rhs",),
        "For each row w of `solution`, the standard deviation that w·x will have on new samples x.",
    )
    filled_sd: _Array | None = _declared(
        Output(
            ("points", VARIABLES),
            "The standard error of each cell of `filled`, and 0 where the cell was observed.",
        )
    )
    draws: _Array | None = _output(
        (DRAWS, VARIABLES),
        "Random Gaussian samples with `mean` and Σ̂. If `points` is one point with gaps, each "
        "draw is that point with its gaps filled at random.",
    )
    effects: _Array | None = _output(
        (COVARIATES, VARIABLES),
        "Each variable's regression coefficients on the `covariates`, with a row for each "
        "quantity and for each level of a factor. Rows follow the order of the covariates, and "
        "levels that of their first appearance. `row_labels.covariates` names the rows, and so "
        "does CSV. The regression is weighted if there are weights or `robust`, and is for one "
        "sample whatever `periods` is. In a batch, a problem has NaN for a level that it lacks.",
    )


OUTPUTS: dict[str, Output] = {entry.name: entry.metadata["output"] for entry in fields(Outputs)}


def implied_outputs(arrays: Collection[str]) -> list[str]:
    """Return each sent array's default output: `mahalanobis` for `points`, `solution` for `rhs`."""
    return [
        next(name for name, output in OUTPUTS.items() if output.needs == array)
        for array in ROW_ARRAYS
        if array in arrays
    ]


def needed_arrays(outputs: Collection[str]) -> set[str]:
    """Return the names of the arrays that these outputs are computed for."""
    return {needed for name in outputs if (needed := OUTPUTS[name].needs)}
