"""The two clients, `Client` and `AsyncClient`, which offer the calls of `_calls.py`."""

import functools
import inspect
import re
from collections.abc import Callable, Coroutine
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from widecov.client._calls import Calls
from widecov.client._model import AsyncModel, Model
from widecov.client._wire import AsyncWire, BlockingWire, Wire, run_blocking

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _WithUrl:
    """A base class that gives a client its `url` property."""

    _wire: Wire

    @property
    def url(self) -> str:
        """The server's URL. It may be set, to send later calls elsewhere."""
        return self._wire.url

    @url.setter
    def url(self, url: str) -> None:
        self._wire.url = url


class AsyncClient(Calls[AsyncModel], _WithUrl):
    """A client of a widecov server whose calls are awaited; in all else it is like `Client`.

        async with AsyncClient() as client:
            result = await client.estimate(returns, method="blend")

    Like httpx's, it belongs to one event loop. Cancelling a call closes its connection, which stops
    the server's work on it. Jobs and stored fits carry on.

    `aclose` is another name for `close`.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float | None = 600.0,
        retries: int = 3,
    ) -> None:
        super().__init__(AsyncWire(url, api_key, timeout, retries), AsyncModel)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connections to the server. Leaving an `async with` block does this too."""
        await self._wire.close()

    aclose = close  # as httpx and contextlib.aclosing call it


def _blocking(
    call: Callable[Concatenate[Calls[Model], _Arguments], Coroutine[Any, Any, _Result]],
) -> Callable[Concatenate["Client", _Arguments], _Result]:
    """Turn a coroutine method of `Calls` into a blocking method of `Client`."""

    @functools.wraps(call)
    def run(self: "Client", /, *arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        return run_blocking(call(self._calls, *arguments, **named))

    return run


class Client(_WithUrl):
    """A client of a widecov server, whose calls block until they are answered.

        with Client("http://127.0.0.1:8000") as client:
            precision = client.estimate(returns, method="blend").precision

    An array may be a numpy array, nested lists, a data frame (pandas, polars or Arrow), or the path
    of a file in any format that the server reads. Options are those of the HTTP API.
    The environment's proxy variables are ignored for a server on a loopback address.

    Args:
        url: The server. Defaults to WIDECOV_URL, or else http://127.0.0.1:8000.
        api_key: Needed if the server has keys. Defaults to WIDECOV_API_KEY.
        timeout: Seconds to wait for a reply, or None to wait without limit.
        retries: How many times to repeat a request that gets 502 or 503, or loses its connection.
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
        """Close the connections to the server. Leaving a `with` block does this too."""
        run_blocking(self._wire.close())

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


# The examples are written for `Client`, which has taken its copies of them by now.
for _, _call in inspect.getmembers(Calls, inspect.iscoroutinefunction):
    if _call.__doc__:
        _call.__doc__ = re.sub(r"(>>> (?:\w+ = )?)(client\.)", r"\1await \2", _call.__doc__)
