"""The operations that a caller can ask for: the arrays and options of each, and reading them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic

from numpy.typing import NDArray

from widecov.errors import UnusableError
from widecov.estimation.fitted import Fitted
from widecov.estimation.inputs.selection import numeric_markers
from widecov.estimation.options.parsing import parse
from widecov.estimation.options.requests import (
    BatchOptions,
    CompareOptions,
    EstimateOptions,
    FitOptions,
    LossOptions,
    Options,
    PreviewOptions,
    ReadOptions,
    SampleOptions,
    UseOptions,
)
from widecov.formats.base import Payload
from widecov.formats.decoding import ReadingFor
from widecov.formats.npy import require_numbers
from widecov.runtime.guard import Guard
from widecov.tables.annotations import may_have_annotations, without_annotations
from widecov.tables.reader_settings import Reading, guarded_reading
from widecov.tables.table import Table, as_table
from widecov.vocabulary.arrays import (
    ANNOTATING_ARRAYS,
    BARE_ROWS,
    VARIABLE_ARRAYS,
    arrays_for,
)
from widecov.vocabulary.outputs import implied_outputs, needed_arrays


@dataclass(frozen=True)
class Operation(Generic[Options]):
    """One kind of request: the class of its options, and the arrays that it needs and takes."""

    model: type[Options]
    required: tuple[str, ...]
    taken: tuple[str, ...]

    def read(
        self, decode: Callable[[ReadingFor], Payload], given: Mapping[str, Any], guard: Guard
    ) -> tuple[Payload, Options]:
        """Decode a body into its payload, which holds its tables, and its checked options.

        `given` holds the options from outside the body, such as the query string. The body may hold
        more, and they may change how its arrays are read.
        """
        # A wrong option is refused before any array is read.
        latest: tuple[dict[str, Any], Options] = ({}, parse(self.model, given, {}))

        def options_with(fields: dict[str, Any]) -> Options:
            nonlocal latest
            if fields != latest[0]:
                latest = (fields, parse(self.model, given, fields))
            return latest[1]

        def reading_for(fields: dict[str, Any], name: str) -> Reading:
            def check_options(own: dict[str, Any]) -> dict[str, Any]:
                if not own:
                    return {}
                checked = _how_to_read(options_with({**own, **fields}), name)
                derived = checked.keys() - ReadOptions.model_fields.keys()
                return {key: checked[key] for key in checked.keys() & {*own, *derived}}

            chosen = _how_to_read(options_with(fields), name)
            return guarded_reading(guard, name=name, check_options=check_options, **chosen)

        with guard.stage("decode"):
            payload = decode(reading_for)
            options = options_with(payload.options)
        self._check_arrays(payload.tables)
        if (data := payload.tables.get("data")) and may_have_annotations(data):
            payload.tables["data"] = without_annotations(data, reading_for(payload.options, "data"))
        return payload, options

    def of_arrays(
        self, arrays: Mapping[str, NDArray[Any]], given: Mapping[str, Any]
    ) -> tuple[dict[str, Table], Options]:
        """Turn numpy arrays into tables and check the options, as `read` does for a body."""
        options, tables = parse(self.model, given, {}), {}
        for name, array in arrays.items():
            require_numbers(array.dtype, name)
            tables[name] = as_table(array, name, stacks=self.model is BatchOptions)
        self._check_arrays(tables)
        return tables, options

    def _check_arrays(self, tables: Mapping[str, Table]) -> None:
        """Refuse a request that lacks a required array, or has one that it cannot use."""
        if absent := [name for name in self.required if name not in tables]:
            raise UnusableError(
                "missing_array",
                f"This needs {' and '.join(f'`{name}`' for name in absent)}. Send each as a key "
                "of a JSON object, a member of an npz file or a part of a form.",
            )
        if unused := sorted(tables.keys() - {*self.taken}):
            raise UnusableError("unknown_array", f"`{unused[0]}` has no use here. Leave it out.")


READ_OPTIONS = tuple(ReadOptions.model_fields)
ESTIMATE = Operation(EstimateOptions, ("data",), arrays_for("fit", "use"))
BATCH = Operation(BatchOptions, ("data",), arrays_for("fit", "use"))
COMPARE = Operation(CompareOptions, ("data",), arrays_for("fit"))
FIT = Operation(FitOptions, ("data",), arrays_for("fit"))
PREVIEW = Operation(PreviewOptions, ("data",), arrays_for("fit"))
USE = Operation(UseOptions, (), (*arrays_for("use"), BARE_ROWS))
LOSS = Operation(LossOptions, ("estimate", "truth"), arrays_for("loss"))


def _how_to_read(options: ReadOptions, name: str) -> dict[str, Any]:
    """Return the fields of `Reading` that the options set for the array of this name."""
    chosen = {key: getattr(options, key) for key in READ_OPTIONS}
    if options.shape and name != "data":
        transposed = isinstance(options, SampleOptions) and options.transposed
        chosen["shape"] = (-1, options.shape[-2 if transposed else -1])
    if options.shape and name in ANNOTATING_ARRAYS:
        chosen["shape"] = (-1, 1)
    if options.shape and name in VARIABLE_ARRAYS:
        chosen["shape"] = chosen["shape"][::-1]
    if isinstance(options, SampleOptions):
        shared = ("transposed", "follows_time", "include", "exclude", "covariates")
        chosen |= {key: getattr(options, key) for key in shared}
        chosen["weights"] = [options.sample_weights] if options.sample_weights else []
        chosen["layout_is_set"] = "layout" in options.model_fields_set
        chosen["sends_a_matrix"] = options.input == "covariance"
    if isinstance(options, BatchOptions):
        by = [options.by] if options.by and name == "data" and not options.transposed else []
        chosen |= {"stacks": True, "groups": by, "covariates": [*options.covariates, *by]}
    if isinstance(options, PreviewOptions):
        chosen["keeps_labels"] = name == "data"
    return chosen


def read_rows(
    fitted: Fitted, decode: Callable[[ReadingFor], Payload], given: Mapping[str, Any], guard: Guard
) -> tuple[Fitted, dict[str, Table], UseOptions]:
    """Decode a request that applies a stored fit to `points` or `rhs`.

    Returns the fit with any new markers of gaps, the tables, and the options. If those name no
    outputs, they get the ones that the tables imply.
    """
    names = fitted.variables.sent.names or ()
    kept = fitted.variables.kept.names or ()
    unused = {*names} - {*kept} if len(kept) < len(names) else ()
    covariates = [each.name or str(each.number) for each in fitted.variables.covariates]

    def decode_rows(reading_for: ReadingFor) -> Payload:
        def knowing_names(fields: dict[str, Any], name: str) -> Reading:
            own = reading_for(fields, name)
            return own.but(variables=names, unused=unused, covariates=covariates)

        return decode(knowing_names)

    payload, options = USE.read(decode_rows, given, guard)
    tables = payload.tables
    if bare := tables.pop(BARE_ROWS, None):
        tables = dict.fromkeys(needed_arrays(options.outputs or ()) or ["points"], bare)
    if more := numeric_markers(options):
        markers = [*fitted.variables.markers, *more]
        fitted = replace(fitted, variables=replace(fitted.variables, markers=markers))
    if options.outputs is None:
        options = options.model_copy(update={"outputs": implied_outputs(tables) or None})
    return fitted, tables, options
