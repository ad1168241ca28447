"""The shapes of JSON bodies. Bulk numbers go around pydantic, so array models only document."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from widecov.estimation.choice import LossName, MethodName
from widecov.estimation.options import CompareOptions, EstimateOptions, LossOptions
from widecov.jobs.store import Status
from widecov.simulation.spec import PresetName, SimulationSpec

Vector = list[float]
Matrix = list[list[float]]
Records = list[dict[str, float | str | None]]


class _WithData(BaseModel):
    data: list[list[float | None]] | Records = Field(
        description="One row or record for each sample; `null` is missing."
    )
    truth: Matrix | None = Field(None, description="The true covariance (p × p), to get losses.")


class EstimateRequest(EstimateOptions, _WithData):
    points: Matrix | Records | None = Field(
        None, description="k × p, for `mahalanobis` and `log_likelihood`."
    )
    rhs: Matrix | Records | None = Field(None, description="k × p, for `solution`.")


class CompareRequest(CompareOptions, _WithData):
    pass


class LossRequest(LossOptions):
    estimate: Matrix
    truth: Matrix


class _Reply(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Problem(_Reply):
    """RFC 9457."""

    type: str
    title: str
    status: int
    code: str = Field(description="Stable; branch on this.")
    detail: str = Field(description="The rule, what arrived and the remedy. Places count from 1.")


class Notice(_Reply):
    code: str
    message: str


class Losses(_Reply):
    stein: float
    inverse_stein: float
    frobenius: float
    minimum_variance: float


class Diagnostics(_Reply):
    rank: int = Field(description="The numerical rank of the data.")
    log_det: float
    trace: float
    condition_number: float = Field(description="May be an estimate, within a factor of 2.")


class Candidate(_Reply):
    method: MethodName
    standardize: bool
    parameters: dict[str, Any]
    score: float | None = Field(
        description="Held-out log-likelihood per sample and variable, less `penalty`."
    )
    penalty: float = Field(description="For variables that rarely move, or that jumped once.")
    error: str | None


class Parameters(BaseModel):
    """What the method was given, or chose."""

    model_config = ConfigDict(extra="allow")

    alpha: float | None = None
    beta: float | None = None
    shrinkage: float | None = None
    bandwidth: int | None = None
    rank: int | None = None
    loss: str | None = None
    selected: MethodName | None = Field(None, description="The method that `auto` chose.")
    standardize: bool | None = Field(None, description="Whether `auto` chose to standardise.")
    candidates: list[Candidate] | None = Field(None, description="Those of `auto`, best first.")


class LowRankFactors(_Reply):
    """Σ̂ = diag(diagonal) + loadings · diag(weights) · loadingsᵀ"""

    diagonal: Vector
    loadings: Matrix
    weights: Vector


class PrecisionBand(_Reply):
    """Σ̂⁻¹ = Bᵀ diag(residual_variances)⁻¹ B, where B[j + i][j] = precision_band[i][j]."""

    precision_band: Matrix
    residual_variances: Vector


class CovarianceBand(_Reply):
    """Σ̂ = B diag(residual_variances) Bᵀ, where B[j + i][j] = covariance_band[i][j]."""

    covariance_band: Matrix
    residual_variances: Vector


class RowLabels(_Reply):
    """The labels that the rows of these arrays came with."""

    points: list[str] | None = None
    rhs: list[str] | None = None


class _AboutData(_Reply):
    n_samples: int
    n_variables: int
    variables: list[str] | None
    warnings: list[Notice]


class Estimate(_AboutData):
    """An output is present if it was asked for."""

    method: MethodName
    parameters: Parameters
    mean: Vector
    diagnostics: Diagnostics
    losses: Losses | None = Field(None, description="Present if `truth` was sent.")
    row_labels: RowLabels | None = Field(None, description="Present if there are any.")
    covariance: Matrix | None = None
    precision: Matrix | None = None
    correlation: Matrix | None = None
    partial_correlation: Matrix | None = None
    variances: Vector | None = None
    eigenvalues: Vector | None = Field(None, description="Descending.")
    factors: LowRankFactors | PrecisionBand | CovarianceBand | None = None
    mahalanobis: Vector | None = Field(None, description="Squared distances from `mean`.")
    log_likelihood: Vector | None = Field(None, description="Gaussian, of each of `points`.")
    solution: Matrix | None = Field(None, description="Σ̂⁻¹ applied to each row of `rhs`.")


class LossReply(_Reply):
    n_variables: int
    losses: Losses
    warnings: list[Notice]


class Standing(_Reply):
    rank: int | None
    method: MethodName
    label: str
    standardize: bool
    parameters: Parameters
    log_likelihood: float | None = Field(description="Held out, per sample and variable.")
    seconds: float | None = Field(description="For one fit to all the data.")
    losses: Losses | None
    error: str | None


class Comparison(_AboutData):
    results: list[Standing] = Field(description="Best first; methods that failed come last.")


class MethodParameter(_Reply):
    name: str
    description: str
    default: int | str | None
    choices: list[str] | None


class MethodInfo(_Reply):
    name: MethodName
    best_for: str
    parameters: list[MethodParameter]
    source: str
    needs_truth: bool
    uses_variable_order: bool


class MethodList(_Reply):
    default: MethodName
    methods: list[MethodInfo]


class RiskRow(_Reply):
    p: int
    n: int
    eta: float | None
    condition: float | None
    rho: float | None = None
    method: MethodName
    label: str = Field(description="The method with its parameters; unique within a study.")
    loss: LossName
    mean: float | None
    stderr: float | None = Field(description="Null with fewer than two trials.")
    trials: int = Field(description="How many went into `mean`.")
    exact: float | None = Field(None, description="The risk in closed form, where there is one.")
    failures: int | None = Field(None, description="Trials in which the method failed, if any.")
    error: str | None = Field(None, description="The cause of the first of them.")


class Progress(_Reply):
    """In trials, over all cells."""

    done: int
    total: int


class JobSummary(_Reply):
    id: str
    status: Status
    preset: PresetName | None
    spec: SimulationSpec
    progress: Progress
    error: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class Job(JobSummary):
    results: list[RiskRow] = Field(description="Empty at first; grows while the job runs.")


class JobPage(_Reply):
    items: list[JobSummary] = Field(description="Newest first.")
    total: int
    next: str | None = Field(description="The path of the next page.")


class Health(_Reply):
    status: str
    version: str
