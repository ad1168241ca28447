"""The description of every method, as `GET /v1/methods` gives it."""

from dataclasses import fields
from typing import Any, Literal, get_args, get_origin

from widecov.core.estimators import METHODS
from widecov.core.method import Method, knowledge_taken_by
from widecov.estimation.options.requests import FitOptions

_FACTS = (
    "name",
    "best_for",
    "source",
    "needs_truth",
    "uses_variable_order",
    "takes_weights",
    "takes_complex",
)


def method_list() -> dict[str, Any]:
    """Return the default method's name, and each method's traits and parameters."""
    methods = [
        {fact: getattr(method, fact) for fact in _FACTS}
        | {"takes_knowledge": [*knowledge_taken_by(method)], "parameters": _parameters(method)}
        for method in METHODS.values()
    ]
    return {"default": FitOptions.model_fields["method"].default, "methods": methods}


def _parameters(method: type[Method]) -> list[dict[str, Any]]:
    """Return the name, description, default and choices of each of a method's parameters."""
    return [
        {
            "name": field.name,
            "description": field.metadata["description"],
            "default": getattr(method, field.name),
            "choices": [*get_args(field.type)] if get_origin(field.type) is Literal else None,
        }
        for field in fields(method)
    ]
