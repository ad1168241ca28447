"""The schemas of the JSON request and reply of a batch, which makes many estimates at once."""

from typing import Any

from pydantic import Field, create_model

from widecov.api.contract import schemas
from widecov.api.contract.schemas import Reply
from widecov.estimation import operations
from widecov.estimation.options.method_choice import MethodName
from widecov.vocabulary.arrays import ARRAYS
from widecov.vocabulary.outputs import OUTPUTS


def _shared_or_stacked(name: str) -> tuple[Any, Any]:
    """Return the field of an array that all problems share, or that has a matrix for each.

    It has no fixed depth, since generated clients have no unions.
    """
    kind = list[Any] if ARRAYS[name].is_vector else list[list[Any]]
    about = f"{ARRAYS[name].description} Or a stack, with one for each problem."
    return kind | None, Field(None, description=about)


BatchRequest = schemas.request_body(
    "BatchRequest",
    operations.BATCH,
    "The data and options for many estimates at once.",
    **{name: _shared_or_stacked(name) for name in operations.BATCH.taken}
    | {"data": (list[list[Any]], Field(description="b × n × p; or n × p, with `window` or `by`."))},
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
    parameters: schemas.Parameters | None = Field(None, description=schemas.NOT_IF_MINIMAL)
    warnings: list[schemas.Notice]
    error: ItemError | None
    losses: schemas.Losses | None = Field(None, description="Present if `truth` was sent.")


class _AboutBatch(Reply, schemas.Applied):
    """The fields of a batch's reply other than its outputs."""

    method: MethodName
    n_problems: int
    n_variables: int
    variables: list[str] | None = schemas.VARIABLES_FIELD
    complex: bool | None = schemas.COMPLEX_FIELD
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
    mean=schemas.mean_field({"type": "array", "items": {"type": "number", "x-null": True}}),
    **schemas.output_fields(OUTPUTS, many=True),
)
