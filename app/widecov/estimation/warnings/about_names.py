"""Warnings that the names of samples or variables give cause for."""

from widecov.core.samples.axis import Axis
from widecov.tables.annotations import named_as_annotations
from widecov.tables.timeline import are_all_dates
from widecov.vocabulary.warnings import FileWarning, Notice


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
    if are_all_dates(variables.names):
        other = "variables_by_samples" if variables.word == "column" else "samples_by_variables"
        message = (
            f"The variables are named by dates, such as {variables.one(0)}. If each date is a "
            f"sample, set layout={other}."
        )
        found.append(FileWarning.DATES_AS_VARIABLES(message))
    return found
