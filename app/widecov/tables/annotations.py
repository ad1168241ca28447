"""Rows and columns that describe the measurements rather than being some, known by their names."""

import re
from collections.abc import Sequence

import numpy as np

from widecov.errors import Notice
from widecov.tables.grids.cells import is_date
from widecov.tables.naming import Axis

# The totals that HTSeq and STAR list among the genes.
COUNTER = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
_ANNOTATION = re.compile(
    r"(?i:#?(chr|chrom|chromosome|strand|pos|position|bp|coord(inate)?|mapinfo|cm"
    r"|(chr|chrom|tx|cds|gene|probe|peak|region)?[ _.]?(start|end|stop)"
    r"([ _.]?(pos(ition)?|\(bp\)))?"
    r"|(gene|exon|transcript|effective|eff|sequence)?[ _.]?length"
    r"|lat(itude)?|lon(g|gitude)?|easting|northing|entrez[ _.]?(gene)?[ _.]?(id)?"
    r"|mol\.? ?weight.*))|" + COUNTER.pattern
)
_LONGEST_NAME = 32


def doubts(samples: Axis, variables: Axis, name: str) -> list[Notice]:
    """About what is about to be taken as data."""
    found = []
    for axis, role in ((samples, "samples"), (variables, "variables")):
        if axis.names and (suspects := _matching(axis.names)).any():
            message = (
                f"These were taken as {role} of `{name}`, but their names suggest a coordinate, a "
                f"length or a counter: {axis.several(suspects)}. `exclude` leaves them out."
            )
            found.append(Notice("suspected_annotation", message))
    some = variables.names and variables.names[:: max(1, len(variables.names) // 16)]
    if some and len(some) > 1 and all(map(is_date, some)):
        other = "variables_by_samples" if variables.word == "column" else "samples_by_variables"
        message = (
            f"The variables are named by dates, such as {variables.one(0)}. If each date is a "
            f"sample, set layout={other}."
        )
        found.append(Notice("dates_as_variables", message))
    return found


def _matching(names: Sequence[str]) -> np.ndarray:
    # A ticker in capitals, such as BP or CM, is no annotation; and none ends in a digit.
    return np.array(
        [
            len(name) < _LONGEST_NAME
            and not name[-1:].isdigit()
            and not (name.isupper() and len(name) < 5)
            and bool(_ANNOTATION.fullmatch(name))
            for name in names
        ]
    )
