"""The schemas of the JSON requests and replies of estimates, comparisons and losses.

Bulk numbers go around pydantic, so the models that hold arrays only serve the documentation. A
model's docstring is published in the OpenAPI document.
"""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema, create_model
from pydantic.alias_generators import to_pascal

from widecov.estimation import operations
from widecov.estimation.operations import Operation
from widecov.estimation.options.method_choice import MethodName
from widecov.vocabulary.arrays import ARRAYS, ARRAYS_OR_COLUMNS, COVARIATES, ROW_ARRAYS
from widecov.vocabulary.outputs import OUTPUTS, Output
from widecov.vocabulary.warnings import WARNINGS

if TYPE_CHECKING:
    WarningCode = str
else:
    WarningCode = Literal[*WARNINGS]

NumberOrNull = Annotated[float | None, Field(json_schema_extra={"x-null": True})]
Vector = list[float]
Matrix = list[list[float]]
NOT_IF_MINIMAL = "Absent under `Prefer: return=minimal`."
VARIABLES_FIELD = Field(None, description=NOT_IF_MINIMAL, json_schema_extra={"x-null": True})
COMPLEX_FIELD = Field(
    None,
    description='Present and true for complex data. Each complex array is then `{"real": …, '
    '"imag": …}`, which this schema does not show for the outputs.',
)


def mean_field(entry: dict[str, Any]) -> tuple[Any, Any]:
    """Return the field `mean`, whose entries have this schema unless the data are complex.

    It has no type, since generated clients have no unions, and every reply must be readable.
    """
    about = f'A list; or for complex data, `{{"real": …, "imag": …}}`. {NOT_IF_MINIMAL}'
    return Annotated[Any, WithJsonSchema({"items": entry})], Field(None, description=about)


def request_body(name: str, operation: Operation[Any], doc: str | None = None, **own: Any) -> Any:
    """Build the model of a JSON request: an operation's arrays, and then its options.

    `own` holds any array's field that differs from its declaration.
    """
    fields: dict[str, Any] = {}
    for key in dict.fromkeys([*operation.required, *filter(ARRAYS.__contains__, operation.taken)]):
        kind, description = Vector if ARRAYS[key].is_vector else Matrix, ARRAYS[key].description
        fields[key] = (
            (kind, Field(description=description))
            if key in operation.required
            else (kind | None, Field(None, description=description))
        )
    fields |= own
    # These replace the options of the same name, which only name columns.
    as_options = {key: fields.pop(key) for key in ARRAYS_OR_COLUMNS if key in fields}
    arrays = create_model("Arrays", **fields)
    return create_model(name, __base__=(operation.model, arrays), __doc__=doc, **as_options)


EstimateRequest = request_body(
    "EstimateRequest", operations.ESTIMATE, "The data and options for one covariance estimate."
)
CompareRequest = request_body(
    "CompareRequest", operations.COMPARE, "The data on which to rank methods, and the options."
)
LossRequest = request_body(
    "LossRequest", operations.LOSS, "An estimate, and the true covariance to measure it against."
)


class Reply(BaseModel):
    """The base of every reply's schema.

    It forbids extra fields, so that tests find an undocumented one. The published document allows
    them.
    """

    model_config = ConfigDict(extra="forbid")


def reply_names() -> list[str]:
    """Return the names of the public schemas of replies, which are the subclasses of `Reply`."""

    def below(model: type[BaseModel]) -> list[type[BaseModel]]:
        return [each for child in model.__subclasses__() for each in (child, *below(child))]

    return [model.__name__ for model in below(Reply) if not model.__name__.startswith("_")]


class Problem(Reply):
    """The body of every error response: a problem document, as RFC 9457 defines it."""

    type: str
    title: str
    status: int
    code: str = Field(description="Stable; branch on this.")
    detail: str = Field(description="The rule, what arrived and the remedy. Places count from 1.")


class Notice(Reply):
    """A warning about the data or the fit, with a stable code and a message."""

    code: WarningCode
    message: str


class Losses(Reply):
    """How far an estimate is from the true covariance, by each of four loss functions."""

    stein: float
    inverse_stein: float
    frobenius: float
    minimum_variance: float


class Diagnostics(Reply):
    """The data's rank, and the estimate's log-determinant, trace and condition number."""

    rank: int = Field(description="The numerical rank of the data.")
    log_det: float
    trace: float = Field(description="For a wide `blend` it may be an estimate, within 1%.")
    condition_number: float = Field(description="May be an estimate, within a factor of 2.")


class Candidate(Reply):
    """One of the methods that `method=auto` tried, with its cross-validated score."""

    method: MethodName
    standardize: bool
    parameters: dict[str, Any]
    score: float | None = Field(
        description="Held-out log-likelihood per sample and variable, less `penalty`."
    )
    penalty: float = Field(description="For variables that rarely move, or that jumped once.")
    error: str | None


class Member(Reply):
    """One of the estimators that `method=blend` combines, with its weight and its own score."""

    model: str
    view: str = Field(description="How it sees the data: raw, standard, robust or floored.")
    weight: float = Field(description="Of its Cholesky factor. The weights need not sum to 1.")
    score: float | None = Field(description="Its own held-out log-likelihood, per cell.")
    error: str | None


class PathStep(Reply):
    """One penalty that the graphical lasso tried, with its number of edges and its score."""

    penalty: float
    edges: int = Field(description="Under `folds`, within about 5%.")
    score: float = Field(
        description="Under `folds`, the held-out log-likelihood per cell, which is best when "
        "highest. Under `ebic`, the criterion, which is best when lowest."
    )


class Parameters(Reply):
    """The parameters that the method was given, or chose. Each method has only its own."""

    alpha: float | None = None
    beta: float | None = None
    shrinkage: float | None = None
    target: str | None = Field(None, description="Absent for the default.")
    bandwidth: int | None = None
    rank: int | None = None
    loss: str | None = None
    penalty: float | None = None
    select: str | None = None
    gamma: float | None = None
    filter_order: int | None = Field(
        None, description="Of the autoregression that select=ebic took out of a series."
    )
    path: list[PathStep] | None = Field(None, description="The penalties tried, largest first.")
    edges: int | None = Field(None, description="The pairs whose precision is not zero.")
    duality_gap: float | None = Field(None, description="The most that the optimum can be better.")
    score: float | None = Field(
        None, description="The held-out log-likelihood of `blend`, per cell."
    )
    members: list[Member] | None = Field(None, description="Those of `blend`, heaviest first.")
    selected: MethodName | None = Field(None, description="The method that `auto` chose.")
    standardize: bool | None = Field(None, description="Whether `auto` chose to standardise.")
    candidates: list[Candidate] | None = Field(None, description="Those of `auto`, best first.")


_LABELS: dict[str, Any] = dict.fromkeys(ROW_ARRAYS, (list[str] | None, None))
_LABELS[COVARIATES] = (list[str] | None, Field(None, description="Of the rows of `effects`."))
RowLabels: Any = create_model(
    "RowLabels",
    __base__=Reply,
    __doc__="The labels that the rows of these input arrays came with, or were given.",
    **_LABELS,
)


class Applied(BaseModel):
    """The reply fields that say how the data were read, transformed and scaled for the fit."""

    standardize: bool
    robust: bool
    transform: str
    pseudocount: float | None = Field(None, description="Present unless it is 0.")
    periods: float | None = Field(None, description="Present unless it is 1.")
    input: str | None = Field(None, description="Present for `covariance`, whose `mean` is zeros.")


class _AboutData(Reply, Applied):
    """The reply fields that describe the data, which estimates and comparisons share."""

    n_samples: int
    n_variables: int
    variables: list[str] | None
    complex: bool | None = COMPLEX_FIELD
    effective_samples: float = Field(description="Kish's count; `n_samples` without weights.")
    warnings: list[Notice]


class _AboutFit(_AboutData):
    """The fields of an estimate's reply other than its outputs."""

    method: MethodName
    variables: list[str] | None = VARIABLES_FIELD
    parameters: Parameters | None = Field(None, description=NOT_IF_MINIMAL)
    diagnostics: Diagnostics | None = Field(None, description=NOT_IF_MINIMAL)
    losses: Losses | None = Field(None, description="Present if `truth` was sent.")
    subset: list[int] | None = Field(
        None,
        description="The places of the outputs' variables, from 0, among those that were sent. "
        "Present with a `subset`, to which `variables` and `mean` are cut too; and with `links` or "
        "`components` if unnamed variables were left out.",
    )
    row_labels: RowLabels | None = Field(None, description="Present if there are any.")
    version: int | None = Field(None, description="Of a named model: the fit that answered.")


_FACTORS = """The estimate in its own structure, as one of these:

- Σ̂ = diag(diagonal) + loadings · diag(weights) · loadingsᵀ
- Σ̂⁻¹ = Bᵀ diag(residual_variances)⁻¹ B, where B[j + i][j] = precision_band[i][j]
- Σ̂ = B diag(residual_variances) Bᵀ, where B[j + i][j] = covariance_band[i][j]"""


def output_fields(outputs: dict[str, Output], many: bool = False) -> dict[str, Any]:
    """Return a pydantic field for each output, to build the schema of a reply.

    With `many`, for a batch, each has a leading axis, and null for what a problem lacks.
    """
    fields: dict[str, Any] = {}
    for name, output in outputs.items():
        kind: Any = Any if output.holds_variables else NumberOrNull if many else float
        for _ in range(len(output.axes) + many):
            kind = list[kind]
        if output.parts:
            about = _FACTORS if name == "factors" else output.description
            parts = output_fields(output.parts, many)
            kind = create_model(
                "Batch" * many + to_pascal(name), __base__=Reply, __doc__=about, **parts
            )
        fields[name] = (kind | None, Field(None, description=output.description or None))
    return fields


Estimate: Any = create_model(
    "Estimate",
    __base__=_AboutFit,
    __doc__="A covariance estimate. An output is present if it was asked for.",
    mean=mean_field({"type": "number"}),
    **output_fields(OUTPUTS),
)


class LossReply(Reply):
    """The losses of a given estimate against a given true covariance."""

    n_variables: int
    complex: bool | None = COMPLEX_FIELD
    losses: Losses
    warnings: list[Notice]


class Standing(Reply):
    """One method's result in a comparison: its rank, its held-out scores and its time."""

    rank: int | None
    method: MethodName
    label: str
    standardize: bool
    robust: bool
    half_life: float | None = Field(description="Its own, or else the comparison's.")
    knowledge: list[str] = Field(
        description="Which of `prior`, `coordinates` and `exposures` it had."
    )
    parameters: Parameters
    log_likelihood: float | None = Field(description="Held out, per sample and variable.")
    stderr: float | None = Field(description="Of the gap to the leader's `log_likelihood`.")
    portfolio_volatility: float | None = Field(
        description="Of its minimum-variance portfolio, over the held-out samples. Null for "
        "complex data and log-ratios."
    )
    seconds: float | None = Field(description="For one fit to all the data.")
    losses: Losses | None
    error: str | None


class Comparison(_AboutData):
    """A ranking of methods on the same data, by the likelihood of held-out samples."""

    validation: str
    left_out: list[str] = Field(description="When `methods` is absent; a warning says why.")
    results: list[Standing] = Field(description="Best first; methods that failed come last.")


class MethodParameter(Reply):
    """A parameter that an estimation method takes, with its default and any fixed choices."""

    name: str
    description: str
    default: Any
    choices: list[str] | None


class MethodInfo(Reply):
    """An estimation method: what it is best for, its parameters and the data that it takes."""

    name: MethodName
    best_for: str
    parameters: list[MethodParameter]
    source: str
    needs_truth: bool
    uses_variable_order: bool
    takes_weights: bool
    takes_complex: bool
    takes_knowledge: list[str] = Field(
        description="Which of `prior`, `coordinates` and `exposures`."
    )


class MethodList(Reply):
    """Every estimation method that the server offers, and the name of the default."""

    default: MethodName
    methods: list[MethodInfo]


class Health(Reply):
    """The reply of a health or readiness probe that succeeds, with widecov's version."""

    status: str
    version: str
