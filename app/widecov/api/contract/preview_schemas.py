"""The schemas of the JSON request and reply of a preview."""

from pydantic import Field

from widecov.api.contract.schemas import Notice, Reply, request_body
from widecov.estimation import operations
from widecov.estimation.preview import Role

PreviewRequest = request_body(
    "PreviewRequest", operations.PREVIEW, "The data to preview, with the options of their fit."
)


class PreviewRow(Reply):
    """One row of the table, as it was read."""

    number: int = Field(description="Its place in the file, from 1.")
    name: str | None
    role: Role = Field(description="What it is used as. `excluded` and `labels` are left out.")


class PreviewColumn(PreviewRow):
    """One column of the table, with its first cells."""

    term: str = Field(description="What to call it in `exclude` or `covariates`.")
    cells: list[str] = Field(description="One for each of `rows`; a gap or a faulty cell is empty.")
    error: str | None = Field(description="Why a fit would refuse the column, if it holds text.")


class Preview(Reply):
    """The first rows and columns of `data`, as they were read."""

    n_samples: int = Field(description="Before `transform` or `missing` drops any.")
    n_variables: int = Field(description="Before `min_values` or `missing` drops any.")
    rows: list[PreviewRow] = Field(description="The first six.")
    columns: list[PreviewColumn] = Field(
        description="The first 40 and last 5 of numbers, and some that are faulty or have another "
        "role."
    )
    warnings: list[Notice] = Field(description="About the file, and what was left out of it.")
