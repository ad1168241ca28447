"""Names, and the patterns with * and ? that choose among them."""

import fnmatch
import re
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from widecov.runtime.guard import checkpoint
from widecov.tables.reader_settings import Reading


def matching(names: Sequence[str], terms: Collection[str]) -> tuple[NDArray[np.bool_], set[str]]:
    """Which names are meant, and by which terms. A term that is a name is never a pattern."""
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
    """The variables that the options will keep, as far as their names tell a reader."""
    included, used = matching(names, reading.include)
    if not included.any() or any(term.isdigit() for term in {*reading.include} - used):
        included[:] = True
    wanted = included & ~matching(names, reading.exclude)[0]
    beside = [*reading.weights, *reading.covariates]
    if not wanted.any() or any(map(str.isdigit, beside)):
        return np.ones_like(wanted)
    return wanted | np.isin(names, beside)
