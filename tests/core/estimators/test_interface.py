"""The interface that every method shares."""

import pytest

from widecov.core.estimators import METHODS
from widecov.core.method import Method


def test_a_method_has_at_most_twenty_public_members():
    members = {name for name in (*dir(Method), *Method.__annotations__) if name[0] != "_"}
    assert {"name", "fit", "price"} <= members
    assert len(members) <= 20


def test_a_new_method_must_write_only_its_fit():
    assert Method.__abstractmethods__ == {"fit"}


@pytest.mark.parametrize("p", [3, 2500, 2501, 50_000])
@pytest.mark.parametrize("name", METHODS)
def test_a_method_has_a_substitute_exactly_where_its_price_promises_no_factors(name, p):
    for method in METHODS[name]().fallbacks(p):
        assert method.price(40, p).has_factors == (method.substitute(p) is None)
