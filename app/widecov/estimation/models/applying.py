"""Reading the rows that a kept model is applied to, as the service and the library both do."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs import request_arrays
from widecov.estimation.inputs.table_to_dataset import numeric_markers
from widecov.estimation.options.requests import UseOptions
from widecov.formats.base import Payload
from widecov.formats.decoding import ReadingFor
from widecov.runtime.guard import Guard
from widecov.tables.reader_settings import Reading
from widecov.tables.table import Table
from widecov.vocabulary.arrays import BARE_ROWS
from widecov.vocabulary.outputs import implied_outputs, needed_arrays


def read_rows(
    fitted: Fitted, decode: Callable[[ReadingFor], Payload], given: Mapping[str, Any], guard: Guard
) -> tuple[Fitted, dict[str, Table], UseOptions]:
    """The fit with any new markers of gaps, the rows, and the options with the implied outputs."""
    names = fitted.variables.sent.names or ()
    covariates = [each.name or str(each.number) for each in fitted.variables.covariates]

    def decode_rows(reading_for: ReadingFor) -> Payload:
        def knowing_names(fields: dict[str, Any], name: str) -> Reading:
            return replace(reading_for(fields, name), variables=names, covariates=covariates)

        return decode(knowing_names)

    tables, options = request_arrays.USE.read(decode_rows, given, guard)
    if bare := tables.pop(BARE_ROWS, None):
        tables = dict.fromkeys(needed_arrays(options.outputs or ()) or ["points"], bare)
    markers = [*fitted.variables.markers, *numeric_markers(options)]
    fitted = replace(fitted, variables=replace(fitted.variables, markers=markers))
    if options.outputs is None:
        options = options.model_copy(update={"outputs": implied_outputs(tables) or None})
    return fitted, tables, options
