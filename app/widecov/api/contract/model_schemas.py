"""The schemas of the JSON requests and replies of stored models."""

from datetime import datetime
from typing import Any

from pydantic import Field, create_model

from widecov.api.contract.schemas import (
    VARIABLES_FIELD,
    Estimate,
    Matrix,
    Reply,
    Vector,
    mean_field,
    request_body,
)
from widecov.estimation import operations
from widecov.store.records import Status
from widecov.vocabulary.outputs import OUTPUTS

FitRequest = request_body(
    "FitRequest", operations.FIT, "The data and options for fitting a model to store."
)
UseRequest = request_body(
    "UseRequest", operations.USE, "The outputs to compute from a stored model, and any new rows."
)


class Refit(Reply):
    """A later fit under a model's name, which is under way or has failed."""

    id: str
    status: Status
    error: str | None
    error_code: str | None


class ModelSummary(Reply):
    """A stored model as a listing shows it: its id, status, method and sizes."""

    id: str = Field(description="Its name, if it is the fit that answers to one.")
    name: str | None = Field(None, description="Present, as the next two are, for a named model.")
    version: int | None = Field(
        None, description="Counts the fits under the name that have succeeded; else 0."
    )
    fit_id: str | None = Field(None, description="An id that leads to this very fit.")
    refit: Refit | None = Field(None, description="A later fit that is under way, or has failed.")
    replaced: bool | None = Field(None, description="Present once a later fit has taken its name.")
    etag: str | None = Field(None, description="As the header `ETag` has it, with its quotes.")
    status: Status
    error: str | None
    error_code: str | None = Field(description="As `/v1/estimate` would have given it.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    bytes: int = Field(description="What it counts against WIDECOV_MAX_MODEL_BYTES.")
    method: str
    n_samples: int
    n_variables: int
    files: dict[str, Any] | None = Field(
        None,
        description="The arrays that were sent, each with its file's name if a form gave one, or "
        "else null. Absent if a release before 0.4 stored the model.",
    )


_NOT_COPIED = {*OUTPUTS, *ModelSummary.model_fields, "row_labels", "subset", "variables", "mean"}
_ONCE_FITTED: dict[str, Any] = {
    name: (field.annotation | None, Field(None, description=field.description))  # type: ignore[operator]
    for name, field in Estimate.model_fields.items()
    if name not in _NOT_COPIED
}
FittedModel: Any = create_model(
    "FittedModel",
    __base__=ModelSummary,
    __doc__="A stored model. The optional fields are present once `status` is `succeeded`.",
    variables=(list[str] | None, VARIABLES_FIELD),
    mean=mean_field({"type": "number"}),
    options=(
        dict[str, Any] | None,
        Field(
            None,
            description="The options of the fit that were not at their defaults. One of over "
            "4 KiB is null. Absent if a release before 0.4 stored the model.",
        ),
    ),
    unused_columns=(
        list[str] | None,
        Field(
            None,
            description="Under `layout=variables_by_samples`, the names of the columns that did "
            "not become samples; of many, the first and last 100.",
        ),
    ),
    **_ONCE_FITTED,
)


class ModelPage(Reply):
    """One page of the caller's stored models."""

    items: list[ModelSummary] = Field(description="Newest first.")
    total: int
    next: str | None = Field(description="The path of the next page.")


class Overview(Reply):
    """A stored model's correlations and eigenvalues, thinned out so that they can be drawn."""

    positions: list[int] = Field(
        description="Of up to 400 evenly spaced variables, from 1, among those that were sent."
    )
    variables: list[str] | None = Field(description="Their names.")
    correlation: Matrix = Field(
        description="Among those, to four decimals; of complex ones, the size."
    )
    order: list[int] = Field(description="The rows of `correlation`, from 0, grouped by cluster.")
    eigenvalues: Vector = Field(description="All; or beyond 1,500 variables, about the 40 largest.")
