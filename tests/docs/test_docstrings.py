"""Every public call has an example in its docstring, which runs and prints what it says."""

import ast
import asyncio
import contextlib
import doctest
import inspect
import io
from concurrent.futures import ThreadPoolExecutor

import pytest
from matplotlib import pyplot

import widecov
from widecov import client as api
from widecov import skfolio, sklearn

OWNERS = {
    "widecov": widecov,
    **{name: getattr(widecov, name) for name in ("Model", "Estimate", "Estimates", "Comparison")},
    **{f"client.{n}": getattr(api, n) for n in ("Client", "AsyncClient", "Model", "AsyncModel")},
}
DOCUMENTED = {
    f"{place}.{name}": call
    for place, owner in OWNERS.items()
    for name, call in inspect.getmembers(owner, inspect.isfunction)
    if name[0] != "_" and name not in ("close", "aclose")
} | {"sklearn": sklearn.WideCovariance, "skfolio": skfolio.WideCovariance}


async def run_examples(text, client):
    """As doctest does, but a line may await."""
    examples, names = doctest.DocTestParser().get_examples(text), {"client": client}
    assert examples
    for example in examples:
        code = compile(example.source, "<example>", "single", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if inspect.iscoroutine(pending := eval(code, names)):
                await pending
        assert printed.getvalue() == example.want, example.source


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example(name, server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")

    async def run():
        with api.Client(server.url) as blocking:
            async with api.AsyncClient(server.url) as awaited:
                await run_examples(
                    DOCUMENTED[name].__doc__, awaited if "Async" in name else blocking
                )

    with ThreadPoolExecutor(1) as pool:  # the browser's driver may hold a loop here
        pool.submit(asyncio.run, run()).result()
    pyplot.close("all")
    server.http.delete("/v1/models/desk-a")
