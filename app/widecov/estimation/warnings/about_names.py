"""Warnings that the names of samples or variables give cause for."""

from collections.abc import Sequence

from widecov.core.samples.axis import Axis
from widecov.tables.annotations import named_as_annotations
from widecov.tables.dates import is_date, runs_backward
from widecov.vocabulary.warnings import FileWarning, FitWarning, Notice


def doubts(samples: Axis, variables: Axis, name: str) -> list[Notice]:
    """About what is about to be taken as data."""
    found = []
    for axis, role in ((samples, "samples"), (variables, "variables")):
        if axis.names and (suspects := named_as_annotations(axis.names)).any():
            message = (
                f"These were taken as {role} of `{name}`, but their names suggest a coordinate, a "
                f"length or a counter: {axis.several(suspects)}. `exclude` leaves them out."
            )
            found.append(FileWarning.SUSPECTED_ANNOTATION(message))
    some = variables.names and variables.names[:: max(1, len(variables.names) // 16)]
    if some and len(some) > 1 and all(map(is_date, some)):
        other = "variables_by_samples" if variables.word == "column" else "samples_by_variables"
        message = (
            f"The variables are named by dates, such as {variables.one(0)}. If each date is a "
            f"sample, set layout={other}."
        )
        found.append(FileWarning.DATES_AS_VARIABLES(message))
    return found


def newest_first(labels: Sequence[str] | None) -> list[Notice]:
    message = "The samples are dated newest first, but were taken as oldest first. Reverse them."
    return [FitWarning.NEWEST_FIRST(message)] if runs_backward(labels) else []
