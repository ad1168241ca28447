"""Lists of row or column names: choosing among them by patterns with * and ?, and merging them."""

import fnmatch
import functools
import graphlib
import heapq
import itertools
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from widecov.runtime.guard import charge, checkpoint
from widecov.tables.reader_settings import Reading

# As papers number the variables of a matrix: 1, (1) or 1. over a column, and "1. Age" beside a row.
COLUMN_NUMBER = re.compile(r"[(\[X]?(\d{1,4})(?:[.)\]]|\.0)?", re.ASCII)
ROW_NUMBER = re.compile(r"[(\[]?(\d{1,4})(?:[.)\]:]\s*|\s+)[^\d\s].*", re.ASCII)

_MOST_CACHED_NAMES = 20_000
_Judge = TypeVar("_Judge", bound=Callable[..., Any])


def cached_by_names(judge: _Judge) -> _Judge:
    """Decorate a function of a list of names so that it remembers its last few results.

    A loop of small calls repeats its names, and matching them would take longer than each fit.
    Callers must not change a result.
    """
    cached = functools.lru_cache(4)(judge)

    @functools.wraps(judge)
    def recall(names: Sequence[str], *others: Any) -> Any:
        is_small = len(names) <= _MOST_CACHED_NAMES and len("".join(names)) < 2**20
        return cached(tuple(names), *others) if is_small else judge(names, *others)

    return cast(_Judge, recall)


def places_by_number(names: Sequence[str], pattern: re.Pattern[str]) -> dict[int, int]:
    """Return the place of each name that has a number, by number; none unless they count up."""
    found = [(int(m[1]), j) for j, name in enumerate(names) if (m := pattern.fullmatch(name))]
    counts = len(found) > 1 and np.all(np.diff([number for number, _ in found]) == 1)
    return dict(found) if counts else {}


def match_names(names: Sequence[str], terms: Collection[str]) -> tuple[NDArray[np.bool_], set[str]]:
    """Return a mask of the names that any term matches, and the terms that matched.

    A term that is itself one of the names is never read as a pattern.
    """
    used = set(terms).intersection(names)
    chosen = np.array([name in used for name in names], dtype=bool)
    patterns = [term for term in dict.fromkeys(terms) if term not in used and is_pattern(term)]
    charge_for_matching(names, patterns)
    for term in patterns:
        if (found := matches(names, term)).any():
            chosen |= found
            used.add(term)
    return chosen, used


def is_pattern(term: str) -> bool:
    """Tell whether a term has a * or a ?. Brackets are common in names, and so are not special."""
    return "*" in term or "?" in term


def matches(names: Sequence[str], pattern: str) -> NDArray[np.bool_]:
    """Return a mask of the names that a pattern matches."""
    checkpoint()
    match = re.compile(fnmatch.translate(pattern.replace("[", "[[]"))).match
    return np.fromiter(map(bool, map(match, names)), bool, len(names))


def charge_for_matching(names: Sequence[str], patterns: Collection[str]) -> None:
    """Count the work of trying every pattern on every name, before any of it is done."""
    if patterns:
        # At worst, each character of a pattern meets each character of a name.
        letters, own = sum(map(len, names)), sum(len(term.replace("*", "")) for term in patterns)
        each = 6e3 * len(names) + 100.0 * letters + 2e6
        charge(len(patterns) * each + 20.0 * own * letters + 2e5 * sum(map(len, patterns)))


def are_chosen(names: Sequence[str], reading: Reading) -> NDArray[np.bool_]:
    """Return which columns `include` and `exclude` will keep, as far as their names tell.

    Weights and covariates are kept too. Where a term may be a column's number, more are kept rather
    than fewer.
    """
    included, used = match_names(names, reading.include)
    if not included.any() or any(term.isdigit() for term in {*reading.include} - used):
        included[:] = True
    wanted = included & ~match_names(names, reading.exclude)[0]
    weights_and_covariates = [*reading.weights, *reading.covariates]
    if not wanted.any() or any(map(str.isdigit, weights_and_covariates)):
        return np.ones_like(wanted)
    return wanted | np.isin(names, weights_and_covariates)


def are_in_use(
    names: Sequence[str], numbers: NDArray[np.intp], reading: Reading
) -> NDArray[np.bool_]:
    """Return which of a file's columns, with these names and numbers, the options will use.

    It serves to spare the caller a warning about the others.
    """

    def named_by(terms: Sequence[str]) -> NDArray[np.bool_]:
        by_name, used = match_names(names, terms)
        return by_name | np.isin(numbers.astype(str), [t for t in terms if t not in used])

    included = named_by(reading.pivot if reading.pivot[1:] else reading.include)
    kept = (included if included.any() else ~included) & ~named_by(reading.exclude)
    kept &= [name not in reading.unused for name in names]
    return kept | named_by([*reading.weights, *reading.covariates]) | reading.text_is_data


def merged_order(lists: Sequence[Sequence[str]]) -> list[str]:
    """Merge lists that each omit some names, in an order that keeps every list's own.

    If they disagree, the longest list's names come first, and then the rest.
    """
    lists = sorted(lists, key=len, reverse=True)
    names = list(dict.fromkeys(itertools.chain.from_iterable(lists)))
    if len(names) == len(lists[0]):
        return names
    place = {name: index for index, name in enumerate(names)}
    sorter = graphlib.TopologicalSorter(dict.fromkeys(range(len(names)), ()))
    for before, after in {pair for own in lists for pair in itertools.pairwise(own)}:
        sorter.add(place[after], place[before])
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return names
    order, ready = [], list[int]()
    while sorter.is_active():
        for index in sorter.get_ready():
            heapq.heappush(ready, index)
        order.append(heapq.heappop(ready))
        sorter.done(order[-1])
    return [names[index] for index in order]
