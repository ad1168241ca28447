"""The settings of a file reader: the caller's options, and its limits on memory and work."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from widecov.errors import LimitError
from widecov.runtime.caching import copy_with
from widecov.runtime.guard import Guard, checkpoint
from widecov.tables.table import Table
from widecov.vocabulary.arrays import (
    ANNOTATING_ARRAYS,
    COVARIANCE_ARRAYS,
    COVARIATES,
    POINT_COVARIATES,
    VARIABLE_ARRAYS,
)

_OPERATIONS_PER_CELL = 2e4  # what a matrix product does while Python reads one cell


def _no_budget(size: float) -> None:
    """Accept any size, for a reader that has no budget of memory or work."""


@dataclass(frozen=True)
class Reading:
    """The options and limits under which one array is read from a body.

    An option that is None is decided by the content.
    """

    name: str = "data"  # the array that a single-array format holds
    shape: tuple[int, ...] | None = None
    dtype: str = "float64"
    order: Literal["C", "F"] = "C"
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    header: bool | None = None
    index: bool | None = None
    skip_rows: int = 0
    sheet: str | None = None
    na_values: Sequence[str] = ()
    table: int = 1  # which of a sheet's tables to read, from 1
    pivot: Sequence[str] = ()
    transposed: bool = False  # the caller takes the rows of `data` to be variables
    layout_is_set: bool = False  # the caller gave `layout`, so it must not be guessed
    follows_time: bool = False  # an option needs the samples' dates
    sends_a_matrix: bool = False  # `data` is a covariance, and so square
    rows_are_paired: bool = False  # an array such as `covariates` will be matched to the rows
    keeps_labels: bool = False  # the columns of labels are to be shown, so their text is kept
    stacks: bool = False  # an array may be 3-D, with a matrix for each problem of a batch
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    weights: Sequence[str] = ()  # the name or number of their column, if they have one
    covariates: Sequence[str] = ()  # names and numbers of columns whose text is to be kept
    groups: Sequence[str] = ()  # the `by` column, whose cells are labels even if they are numbers
    annotations: Sequence[int] = ()  # the numbers of columns that are known to be no data
    variables: Sequence[str] = ()  # the names in `data`, once that has been read
    unused: Collection[str] = ()  # the names of those that a stored fit has left out
    max_bytes: int = 512 * 2**20
    max_depth: int = 16
    claim: Callable[[int], None] = _no_budget  # called with the bytes about to be allocated
    spend: Callable[[float], None] = _no_budget  # called with the cells about to be read singly
    # Validates the options that a body holds beside its arrays, and returns the fields they set.
    check_options: Callable[[dict[str, Any]], dict[str, Any]] = lambda options: {}

    def but(self, **changes: Any) -> "Reading":
        """Return these settings with some of them changed."""
        return copy_with(self, **changes)

    def after(self, tables: Mapping[str, Table], sent: Collection[str]) -> "Reading":
        """Return these settings, updated with what is known of the request's other arrays.

        `tables` are those that have been read, and give their names. `sent` names them all.
        """
        known = self.but(variables=tables["data"].columns or ()) if "data" in tables else self
        if any(name in sent for name in ANNOTATING_ARRAYS):
            known = known.but(rows_are_paired=True)
        if table := tables.get(COVARIATES):
            names = [*(table.columns or ()), *(text.name for text in table.texts if text.name)]
            known = known.but(covariates=names)
        return known

    @property
    def wanted(self) -> list[str]:
        """The columns that the caller has named, which are therefore never taken as an index."""
        return [*(term for term in self.include if "*" not in term), *self.weights]

    @property
    def text_is_data(self) -> bool:
        """Whether the array describes samples or variables, so that its text is data too."""
        return self.name in (COVARIATES, POINT_COVARIATES, *VARIABLE_ARRAYS)

    @property
    def has_variables_in_rows(self) -> bool:
        """Whether this array lies on its side, as only `data` does under `layout`."""
        return self.transposed and self.name == "data"

    @property
    def has_covariates(self) -> bool:
        """Whether any of the array's columns may be a covariate."""
        return self.text_is_data or bool(self.covariates)

    @property
    def is_square(self) -> bool:
        """Whether the array is a covariance matrix, p × p."""
        return self.name in COVARIANCE_ARRAYS or (self.sends_a_matrix and self.name == "data")

    def expand_to_table(self, cells: int) -> None:
        """Refuse a table whose `cells`, as float64, would exceed the limit on a body."""
        self.expand_to(8 * cells, "the table, as float64,")

    def expand_to(self, size: int, what: str) -> None:
        """Refuse a compressed or sparse body that would unpack to more than the limit on a body.

        `size` is in bytes, and `what` names the thing in the error.
        """
        checkpoint()
        if size > self.max_bytes:
            raise LimitError(
                "body_too_large",
                f"A body may hold {self.max_bytes:,} bytes once unpacked, but {what} comes to at "
                f"least {size:,}. Send less, or raise WIDECOV_MAX_BODY_BYTES.",
            )


_DEFAULTS = Reading()


def guarded_reading(guard: Guard, **chosen: Any) -> Reading:
    """Return the settings of a reader that keeps to a guard's limits, with the `chosen` options."""
    return _DEFAULTS.but(
        max_bytes=guard.max_bytes,
        max_depth=guard.max_depth,
        claim=guard.claim,
        spend=lambda cells: guard.spend(_OPERATIONS_PER_CELL * cells),
        **chosen,
    )
