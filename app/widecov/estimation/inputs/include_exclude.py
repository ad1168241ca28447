"""`include` and `exclude`: choosing rows and columns by name, number or pattern."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from widecov.core.samples.dataset import Dataset
from widecov.errors import UnusableError, listing, quote
from widecov.tables.names import match_names

Mask = NDArray[np.bool_]


def keep_included(
    data: Dataset,
    include: list[str],
    exclude: list[str],
    ignored: Collection[str],
    spared: Sequence[int],
) -> Dataset:
    """Return the data with only what `include` names, less what `exclude` names.

    `ignored` lists the columns that the reader has left out already, and so may be named in vain.
    `spared` holds the numbers of variables that stay in any case.
    """
    if not (include or exclude):
        return data
    included, excluded = (
        _matched_by(data, "include", include, ignored),
        _matched_by(data, "exclude", exclude, ignored),
    )
    variables, samples = (
        (wanted if wanted.any() else ~wanted) & ~unwanted
        for wanted, unwanted in zip(included, excluded, strict=True)
    )
    if not (variables.any() and samples.any()) or (include and not any(map(np.any, included))):
        options = " with ".join(
            f"`{k}`" for k, v in (("include", include), ("exclude", exclude)) if v
        )
        raise UnusableError("invalid_option", f"{options} leaves nothing of `data`. Choose more.")
    variables |= np.isin(data.variables.numbers, spared)
    data = data if variables.all() else data.only_variables(variables)
    return data if samples.all() else data.only_samples(samples)


def _matched_by(
    data: Dataset, option: str, terms: list[str], ignored: Collection[str]
) -> tuple[Mask, Mask]:
    """Mark the variables and the samples that an option's terms name.

    A term is tried as a variable's name, then as a column's name, and then as its number.
    """
    axes, left = (data.variables, data.samples), set(terms)
    found = tuple(np.zeros(len(axis.numbers), dtype=bool) for axis in axes)
    columns = 0 if data.variables.word == "column" else 1
    numbers = [str(number) for number in axes[columns].numbers] if terms else None
    for axis, names in (
        (0, data.variables.names),
        (columns, axes[columns].names),
        (columns, numbers),
    ):
        if names and left:
            # A pattern is for names alone, or `1*` would choose column 12.
            own = {term for term in left if term.isdigit()} if names is numbers else left
            chosen, used = match_names(names, own)
            found[axis][chosen] = True
            left -= used
    if unknown := sorted(left - match_names(list(ignored), left)[1]):
        raise UnusableError(
            "invalid_option",
            f"`{option}` names no column of `data`: {listing([quote(u) for u in unknown])}. Give "
            "names as they stand in the header, patterns with * and ?, or numbers counting from 1.",
        )
    return found[0], found[1]
