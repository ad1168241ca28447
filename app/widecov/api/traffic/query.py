"""A query string as options."""

from collections.abc import Iterable
from typing import Any

from widecov.estimation.options.requests import given_twice, split_list

_REPEATABLE = (
    "outputs",
    "methods",
    "include",
    "exclude",
    "pivot",
    "na_values",
    "variables",
    "shape",
)


def from_query(pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for key, value in pairs:
        if key not in given:
            given[key] = value
        elif key in _REPEATABLE:
            given[key] = split_list(given[key]) + split_list(value)
        elif given[key] != value:
            raise given_twice(key)
    return given
