"""A Python client for a widecov server.

    with Client("http://127.0.0.1:8000") as client:
        precision = client.estimate(returns, method="blend").precision

`Client` blocks, and `AsyncClient` has the same calls to await. Failures to reach the server, and
its refusals, raise a `ClientError`.
"""

from widecov.calls.batch import Estimates
from widecov.calls.comparison import Comparison
from widecov.calls.estimate import Estimate
from widecov.client._client import AsyncClient, Client
from widecov.client._errors import (
    ApiError,
    AuthenticationError,
    BusyError,
    ClientError,
    InputError,
    JobFailedError,
    LimitError,
    NotFittedError,
    NotFoundError,
    PreconditionError,
    TimedOutError,
    UnreachableError,
)
from widecov.client._model import AsyncModel, Model

__all__ = [
    "ApiError",
    "AsyncClient",
    "AsyncModel",
    "AuthenticationError",
    "BusyError",
    "Client",
    "ClientError",
    "Comparison",
    "Estimate",
    "Estimates",
    "InputError",
    "JobFailedError",
    "LimitError",
    "Model",
    "NotFittedError",
    "NotFoundError",
    "PreconditionError",
    "TimedOutError",
    "UnreachableError",
]
