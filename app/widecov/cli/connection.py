"""What the client commands share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import click
from rich.console import Console

from widecov.client import Client, ClientError
from widecov.errors import WidecovError

Command = TypeVar("Command", bound=Callable[..., Any])


def server_options(command: Command) -> Command:
    url = click.option(
        "--url", help="The server.  [default: WIDECOV_URL, or http://127.0.0.1:8000]"
    )
    key = click.option("--api-key", help="If the server needs one.  [default: WIDECOV_API_KEY]")
    return url(key(command))


@contextmanager
def plain_errors() -> Iterator[None]:
    """Errors end the command with their message and a non-zero status."""
    try:
        yield
    except (ClientError, WidecovError, OSError) as error:
        raise click.ClickException(str(error)) from None


@contextmanager
def connected(url: str | None, api_key: str | None) -> Iterator[Client]:
    with plain_errors(), Client(url, api_key=api_key) as client:
        yield client


def local_or_server_options(command: Command) -> Command:
    local = click.option("--local", is_flag=True, help="Run in this process, with no server.")
    return local(server_options(command))


@contextmanager
def client_unless(local: bool, url: str | None, api_key: str | None) -> Iterator[Client | None]:
    """None for a command that is to run in this process."""
    if local and (url or api_key):
        raise click.UsageError("--local uses no server, so it takes no --url or --api-key.")
    with plain_errors() if local else connected(url, api_key) as client:
        yield client


def plain_console(*, stderr: bool = False) -> Console:
    """Names from a file are shown as they are, never taken as markup."""
    return Console(markup=False, highlight=False, emoji=False, stderr=stderr, soft_wrap=True)
