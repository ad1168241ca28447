"""The schemas of the JSON replies about simulation studies."""

from datetime import datetime
from typing import TYPE_CHECKING, Any, get_args

from pydantic import BaseModel, Field, create_model

from widecov.api.contract.schemas import Reply
from widecov.estimation.options.method_choice import LossName, MethodName
from widecov.simulation.populations import Population
from widecov.simulation.spec import PresetName, SimulationSpec, StudyMethod
from widecov.store.records import Status


class RiskRow(Reply):
    """The risk (mean loss over trials) of one method, by one loss, at one setting of a study."""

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
    interferers: int | None = None
    power_db: float | None = None


class Progress(Reply):
    """How many of a study's trials are done, and their total, over all its settings."""

    done: int
    total: int


def _echo_schema(name: str, doc: str, *models: type[BaseModel], **typed: Any) -> Any:
    """Build a reply schema that echoes the fields of the request `models`.

    A field is untyped unless it is in `typed`, since a job shows a number or a list, whichever was
    sent.
    """
    fields: dict[str, Any] = {key: (Any, None) for model in models for key in model.model_fields}
    return create_model(name, __base__=Reply, __doc__=doc, **fields | typed)


if TYPE_CHECKING:
    Spec = Any
else:
    Spec = _echo_schema(
        "Spec",
        "The settings of a simulation study, with any preset expanded.",
        SimulationSpec,
        population=(
            _echo_schema(
                "SpecPopulation",
                "The true covariances from which a study draws its samples.",
                *get_args(get_args(Population)[0]),
            ),
            ...,
        ),
        methods=(
            list[
                _echo_schema("SpecMethod", "A method in a study, with its parameters.", StudyMethod)
            ],
            ...,
        ),
    )


class JobSummary(Reply):
    """A simulation study as a listing shows it: its spec, status and progress, but no results."""

    id: str
    status: Status
    preset: PresetName | None
    spec: Spec
    progress: Progress
    error: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class Job(JobSummary):
    """A simulation study, with its status, its progress and its results so far."""

    results: list[RiskRow] = Field(description="Empty at first; grows while the job runs.")


class JobPage(Reply):
    """One page of the caller's simulation studies."""

    items: list[JobSummary] = Field(description="Newest first.")
    total: int
    next: str | None = Field(description="The path of the next page.")
