"""Choosing among names by patterns with * and ?."""

import fnmatch
import re
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from widecov.runtime.guard import checkpoint
from widecov.tables.reader_settings import Reading


def matching(names: Sequence[str], terms: Collection[str]) -> tuple[NDArray[np.bool_], set[str]]:
    """Return a mask of the names that any term matches, and the terms that matched.

    A term that is itself one of the names is never read as a pattern.
    """
    used = set(terms).intersection(names)
    chosen = np.array([name in used for name in names], dtype=bool)
    for term in (term for term in terms if term not in used and re.search(r"[*?]", term)):
        checkpoint()
        # Brackets are common in names, so only * and ? are special.
        pattern = re.compile(fnmatch.translate(term.replace("[", "[[]")))
        if (found := np.array([bool(pattern.match(name)) for name in names], dtype=bool)).any():
            chosen |= found
            used.add(term)
    return chosen, used


def are_chosen(names: Sequence[str], reading: Reading) -> NDArray[np.bool_]:
    """Return which columns `include` and `exclude` will keep, as far as their names tell.

    Weights and covariates are kept too. Where a term may be a column's number, more are kept rather
    than fewer.
    """
    included, used = matching(names, reading.include)
    if not included.any() or any(term.isdigit() for term in {*reading.include} - used):
        included[:] = True
    wanted = included & ~matching(names, reading.exclude)[0]
    weights_and_covariates = [*reading.weights, *reading.covariates]
    if not wanted.any() or any(map(str.isdigit, weights_and_covariates)):
        return np.ones_like(wanted)
    return wanted | np.isin(names, weights_and_covariates)
