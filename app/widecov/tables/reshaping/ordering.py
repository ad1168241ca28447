"""One order from several lists that each omit some names."""

import graphlib
import heapq
import itertools
from collections.abc import Sequence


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
