"""The two clients: the same calls, awaited or run to their end."""

import functools
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from widecov.client._calls import Calls
from widecov.client._model import AsyncModel, Model
from widecov.client._wire import AwaitedWire, BlockingWire, Wire, to_the_end

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _WithUrl:
    _wire: Wire

    @property
    def url(self) -> str:
        return self._wire.url

    @url.setter
    def url(self, url: str) -> None:
        self._wire.url = url


class AsyncClient(Calls[AsyncModel], _WithUrl):
    """`Client`, with each call awaited. Cancelling one hangs up, which stops the server's work."""

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float | None = 600.0,
        retries: int = 3,
    ) -> None:
        super().__init__(AwaitedWire(url, api_key, timeout, retries), AsyncModel)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._wire.close()

    aclose = close  # as httpx and contextlib.aclosing call it


def _blocking(
    call: Callable[Concatenate[Calls[Model], _Arguments], Coroutine[Any, Any, _Result]],
) -> Callable[Concatenate["Client", _Arguments], _Result]:
    @functools.wraps(call)
    def run(self: "Client", /, *arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        return to_the_end(call(self._calls, *arguments, **named))

    return run


class Client(_WithUrl):
    """`url` and `api_key` default to WIDECOV_URL and WIDECOV_API_KEY.

    An array may be a numpy array, nested lists, a data frame (pandas, polars or Arrow), or the
    path of a file in any format that the server reads. Options are those of the HTTP API.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float | None = 600.0,
        retries: int = 3,
    ) -> None:
        self._wire = BlockingWire(url, api_key, timeout, retries)
        self._calls = Calls(self._wire, Model)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        to_the_end(self._wire.close())

    estimate = _blocking(Calls[Model].estimate)
    estimate_many = _blocking(Calls[Model].estimate_many)
    losses = _blocking(Calls[Model].losses)
    compare = _blocking(Calls[Model].compare)
    fit = _blocking(Calls[Model].fit)
    model = _blocking(Calls[Model].model)
    models = _blocking(Calls[Model].models)
    methods = _blocking(Calls[Model].methods)
    submit = _blocking(Calls[Model].submit)
    job = _blocking(Calls[Model].job)
    wait = _blocking(Calls[Model].wait)
    results_csv = _blocking(Calls[Model].results_csv)
    plot = _blocking(Calls[Model].plot)
    cancel = _blocking(Calls[Model].cancel)
    delete = _blocking(Calls[Model].delete)
