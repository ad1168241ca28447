"""Every array that a caller may send, declared once.

The readers, the clients, the command line, batches and the OpenAPI schema all follow from `ARRAYS`.
An array's axes say how it is matched to the data, which estimation/inputs/alignment.py does:

- A *covariance* (variables × variables) is matched by name along both axes, and must be positive
  definite. A method finds it in `Sample.covariances`.
- *Rows* (own rows × variables) are matched by name along their columns. An output finds them in
  `Rows.values`.
- An array with a row for each sample or point is matched by its row labels.
- *Knowledge* of the variables is checked in estimation/inputs/knowledge.py. A method finds it in
  `Sample.knowledge`.

Run `make openapi` after changing this file.
"""

from dataclasses import dataclass
from typing import Literal

SAMPLES, VARIABLES = "samples", "variables"
WEIGHTS, COVARIATES, POINT_COVARIATES = "sample_weights", "covariates", "point_covariates"
PRIOR, COORDINATES, EXPOSURES = KNOWLEDGE_ARRAYS = "prior", "coordinates", "exposures"
BARE_ROWS = "rows"  # the name of an array that came with none, until the outputs show which it is

# A fit or a comparison of one data set, the use of a fit, and the losses of one matrix.
Step = Literal["fit", "use", "loss"]


@dataclass(frozen=True)
class InputArray:
    """One array that a caller may send, in any format."""

    # What each axis runs over: the samples, the variables, the rows of `points`, or None for
    # entries of its own.
    axes: tuple[str | None, ...]
    steps: tuple[Step, ...]  # those that take it. An estimate and a batch are a fit and its use.
    description: str  # for the OpenAPI schema, `help` and the manual
    flag_help: str | None = None  # of its flag on the command line, if that takes only a file
    has_keyword: bool = False  # Python calls name it; any other arrives among their `**options`
    may_name_columns: bool = False  # an option of the same name picks columns of `data` instead
    archive_format: int = 1  # the oldest format of a stored upload that may hold it

    @property
    def is_covariance(self) -> bool:
        """Whether the array is p × p, with a row and a column for each variable."""
        return self.axes == (VARIABLES, VARIABLES)

    @property
    def is_rows(self) -> bool:
        """Whether the array is k × p rows that an estimate is applied to, as `points` is."""
        return self.axes == (None, VARIABLES)

    @property
    def is_vector(self) -> bool:
        """Whether the array has one axis, as `sample_weights` has."""
        return len(self.axes) == 1


_OR_RECORDS = (
    "In JSON it may also be a list of records, which are matched by name, or a complex array as "
    '`{"real": …, "imag": …}`.'
)

# In the order in which a request's arrays are read, since later ones use the names of earlier ones.
ARRAYS = {
    "data": InputArray(
        (SAMPLES, VARIABLES),
        ("fit",),
        f'The samples (n × p), one in each row. `null` or `"NA"` is a gap. {_OR_RECORDS}',
        has_keyword=True,
    ),
    "truth": InputArray(
        (VARIABLES, VARIABLES),
        ("fit", "loss"),
        "The true covariance (p × p), against which the estimate's losses are measured.",
        flag_help="The true covariance, to get losses.",
        has_keyword=True,
    ),
    "estimate": InputArray(
        (VARIABLES, VARIABLES),
        ("loss",),
        "The covariance (p × p) whose losses are wanted.",
        has_keyword=True,
    ),
    PRIOR: InputArray(
        (VARIABLES, VARIABLES),
        ("fit",),
        "A covariance or correlation (p × p) that you partly believe, such as other subjects' or "
        "last year's. It may be singular, and at any overall scale. Only for `blend` and "
        "`ledoit_wolf`.",
        flag_help="A covariance that you partly believe; for blend or ledoit_wolf.",
        archive_format=6,
    ),
    COORDINATES: InputArray(
        (VARIABLES, None),
        ("fit",),
        "The position of each variable (p × d). It may also be a list of records, in which "
        "`latitude` and `longitude` are degrees on a sphere. Only for `blend`.",
        flag_help="Where each variable lies; for blend.",
        archive_format=6,
    ),
    EXPOSURES: InputArray(
        (VARIABLES, None),
        ("fit",),
        "Each variable's known loadings (p × k). It may also be a list of records, or hold text "
        "that names groups, such as sectors. Only for `blend`.",
        flag_help="Each variable's groups or loadings; for blend.",
        archive_format=6,
    ),
    COVARIATES: InputArray(
        (SAMPLES, None),
        ("fit",),
        "Quantities (n × k) whose effect on the samples is removed by least squares. It may also "
        "hold text, as the levels of a factor, or be a list of records. A string or a list of "
        "distinct words names columns of `data` instead, so in Python give a file as a `Path`. A "
        "list of numbers is one covariate.",
        may_name_columns=True,
        archive_format=2,
    ),
    "points": InputArray(
        (None, VARIABLES),
        ("use",),
        f"The rows (k × p) to score, whiten or fill. `null` is a gap. {_OR_RECORDS}",
        flag_help="Rows to score, whiten or fill.",
        has_keyword=True,
    ),
    POINT_COVARIATES: InputArray(
        ("points", None),
        ("use",),
        "The covariates of `points`, unless they are among its columns. They are matched to "
        "`covariates` by name, or else by order.",
        flag_help="Those of --points, if not among them.",
    ),
    "rhs": InputArray(
        (None, VARIABLES),
        ("use",),
        f"The right-hand sides (k × p) of `solution` and `product`, one in each row. {_OR_RECORDS}",
        flag_help="Rows for solution and product.",
        has_keyword=True,
    ),
    WEIGHTS: InputArray(
        (SAMPLES,),
        ("fit",),
        "A weight of 0 or more for each sample, or the name of the column of `data` that holds "
        "them. A weight of 0 drops its sample.",
        may_name_columns=True,
    ),
}

ARRAY_NAMES = tuple(ARRAYS)
COVARIANCE_ARRAYS = tuple(name for name, array in ARRAYS.items() if array.is_covariance)
ROW_ARRAYS = tuple(name for name, array in ARRAYS.items() if array.is_rows)
SAMPLE_ARRAYS = tuple(name for name, array in ARRAYS.items() if array.axes[0] == SAMPLES)
VARIABLE_ARRAYS = tuple(name for name, array in ARRAYS.items() if array.axes == (VARIABLES, None))
ARRAYS_OR_COLUMNS = tuple(name for name, array in ARRAYS.items() if array.may_name_columns)
# These say something of each sample or point, and so have no column for each variable.
ANNOTATING_ARRAYS = tuple(name for name, array in ARRAYS.items() if VARIABLES not in array.axes)


def arrays_for(*steps: Step) -> tuple[str, ...]:
    """Return the names of the input arrays that any of these steps (fit, use, loss) takes."""
    return tuple(name for name, array in ARRAYS.items() if {*array.steps} & {*steps})
