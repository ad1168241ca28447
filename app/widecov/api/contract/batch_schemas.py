"""The schemas of the JSON request and reply of a batch, which makes many estimates at once."""

from typing import Any

from pydantic import Field, create_model

from widecov.api.contract import schemas
from widecov.api.contract.schemas import NumberOrNull, Reply
from widecov.estimation import operations
from widecov.estimation.options.method_choice import MethodName
from widecov.vocabulary.outputs import OUTPUTS

BatchRequest = schemas.request_body(
    "BatchRequest",
    operations.BATCH,
    "The data and options for many estimates at once. "
    "The service also takes a `truth`, `prior`, `points` and so on for each problem, as a stack.",
    # Of no fixed depth, since generated clients have no unions.
    data=(list[list[Any]], Field(description="b × n × p; or n × p, with `window` or `by`.")),
)


class ItemError(Reply):
    """The error that kept one problem of a batch from being estimated."""

    code: str = Field(description="As `/v1/estimate` would have given it.")
    detail: str


class Item(Reply):
    """The label, parameters, warnings and any error of a batch's slice, window or group."""

    label: str = Field(
        description="A slice's place from 0; a group's label; or the label of a window's last row, "
        "and else that row's place from 0."
    )
    last_row: int | None = Field(
        None,
        description="Of a window or a group: its last sample's place in the file, from 1. Absent "
        "if the table was pivoted or aligned.",
    )
    n_samples: int
    parameters: schemas.Parameters
    warnings: list[schemas.Notice]
    error: ItemError | None
    losses: schemas.Losses | None = Field(None, description="Present if `truth` was sent.")


class _AboutBatch(Reply, schemas.Applied):
    """The fields of a batch's reply other than its outputs."""

    method: MethodName
    n_problems: int
    n_variables: int
    variables: list[str] | None
    complex: bool | None = schemas.COMPLEX_FIELD
    mean: list[list[NumberOrNull]]
    items: list[Item] = Field(description="One for each problem, in the order of the outputs.")
    warnings: list[schemas.Notice] = Field(description="About the file, and the batch as a whole.")
    subset: list[int] | None = Field(
        None,
        description="The places of the outputs' variables, from 0, among those that were sent. "
        "Present with a `subset`, and if unnamed variables were left out.",
    )
    row_labels: schemas.RowLabels | None = Field(None, description="Present if there are any.")


Estimates: Any = create_model(
    "Estimates",
    __base__=_AboutBatch,
    __doc__="The estimates of a batch. Each output has a leading axis, with an entry for each "
    "problem. A problem that failed has null in every cell.",
    **schemas.output_fields(OUTPUTS, many=True),
)
