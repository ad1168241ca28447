"""The flags that several commands share, and the API options and the client that they stand for."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from widecov.client import Client, ClientError
from widecov.errors import WidecovError
from widecov.vocabulary.arrays import ARRAY_NAMES, ARRAYS, ARRAYS_OR_COLUMNS, Step
from widecov.vocabulary.outputs import implied_outputs

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _option_group(*flags: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Combine click options into one decorator, which keeps their order in `--help`."""

    def add(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return add


def _array_flags(step: Step) -> list[Callable[[Any], Any]]:
    """Return an option that takes a file for each input array of a step, "fit" or "use"."""
    return [
        click.option(f"--{name.replace('_', '-')}", type=FILE, help=array.flag_help)
        for name, array in ARRAYS.items()
        if step in array.steps and array.flag_help
    ]


data_options = _option_group(
    click.option("--standardize/--no-standardize", default=None),
    click.option("--robust/--no-robust", default=None, help="Even out heavy tails."),
    click.option("--center/--no-center", default=None),
    click.option("--transform", help="returns, log_returns, differences, log or clr."),
    click.option("--pseudocount", type=float, help="Added before log or clr."),
    click.option("--periods", type=float, help="Describe the sum of so many samples, such as 252."),
    click.option("--sample-weights", help="The name of a column of FILE, or a file of weights."),
    click.option("--half-life", type=float, help="In samples; the last one weighs most."),
    click.option("--ddof", type=int, help="The degrees of freedom that the data have lost."),
    click.option(
        "--covariates", help="Columns of FILE to regress out, comma-separated; or a file."
    ),
    click.option("--categorical", multiple=True, help="Covariates or exposures that are groups."),
    click.option("--layout", help="samples_by_variables or variables_by_samples."),
    click.option("--missing", help="error, drop_samples, drop_variables, mean or impute."),
    click.option("--include", multiple=True, help="The only columns to use, comma-separated."),
    click.option("--exclude", multiple=True, help="Columns to leave out, comma-separated."),
    click.option("--na-values", multiple=True, help="More markers for a gap, comma-separated."),
    *_array_flags("fit"),
)
fit_options = _option_group(
    click.option("--method", "-m", help="blend suits most real data.  [default: cholesky]"),
    click.option("--target", help="Of ledoit_wolf: diagonal, constant_correlation, single_index."),
    click.option("--shrinkage", type=float, help="Of ledoit_wolf, from 0 to 1."),
    click.option("--penalty", type=float, help="Of graphical_lasso."),
    click.option("--select", help="How it is picked when absent: folds or ebic."),
    click.option("--gamma", type=float, help="Of --select ebic.  [default: 0.5]"),
    click.option("--input", help="samples, or covariance if FILE is such a matrix."),
    click.option("--n-samples", type=int, help="The number of rows behind that matrix."),
    data_options,
)
output_options = _option_group(
    click.option(
        "--outputs",
        help="Comma-separated.  [default: covariance,precision, or what --points and --rhs imply]",
    ),
    *_array_flags("use"),
    click.option("--subset", multiple=True, help="The variables to cut the outputs to."),
    click.option("--top", type=int, help="How many links or components."),
    click.option("--count", type=int, help="How many draws.  [default: 100]"),
    click.option("--seed", type=int, help="Of the draws.  [default: 0]"),
    click.option(
        "--output",
        "-o",
        type=click.Path(dir_okay=False, path_type=Path),
        help="An .npz or .json file; .npy or .csv for one output.  [default: NAME.estimate.npz]",
    ),
)
other_options = _option_group(
    click.option("--set", "extra", multiple=True, metavar="KEY=VALUE", help="Any other API option.")
)


def server_options(command: Command) -> Command:
    """Add `--url` and `--api-key` to a command."""
    url = click.option(
        "--url", help="The server.  [default: WIDECOV_URL, or http://127.0.0.1:8000]"
    )
    key = click.option("--api-key", help="If the server needs one.  [default: WIDECOV_API_KEY]")
    return url(key(command))


def local_or_server_options(command: Command) -> Command:
    """Add `--local`, `--url` and `--api-key` to a command."""
    local = click.option("--local", is_flag=True, help="Run in this process, with no server.")
    return local(server_options(command))


def api_options(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn a command's flags, with each `--set KEY=VALUE`, into keywords for the API.

    Flags that were not given are left out. A flag that may name a column or a file becomes a `Path`
    if there is such a file.
    """
    options = {
        key: ",".join(value) if isinstance(value, tuple) else value
        for key, value in flags.items()
        if value not in (None, ()) and key != "extra"
    }
    for setting in flags["extra"]:
        key, equals, value = setting.partition("=")
        if not equals or key in options or (key in ARRAY_NAMES and key not in ARRAYS_OR_COLUMNS):
            raise click.BadParameter("give each option once, as KEY=VALUE", param_hint="--set")
        options[key] = value
    for key in ARRAYS_OR_COLUMNS:
        if os.path.isfile(options.get(key, "")):
            options[key] = Path(options[key])
    implied = implied_outputs(options)
    return {"outputs": ",".join(implied), **options} if implied else options


@contextmanager
def errors_as_messages() -> Iterator[None]:
    """End the command with an expected error's message and a non-zero status, not a traceback."""
    try:
        yield
    except (ClientError, WidecovError, OSError) as error:
        raise click.ClickException(str(error)) from None


@contextmanager
def open_client(url: str | None, api_key: str | None) -> Iterator[Client]:
    """Yield a client of the server, and report its errors as messages."""
    with errors_as_messages(), Client(url, api_key=api_key) as client:
        yield client


@contextmanager
def client_unless_local(
    local: bool, url: str | None, api_key: str | None
) -> Iterator[Client | None]:
    """Yield a client of the server, or None if the command is to run in this process."""
    if local and (url or api_key):
        raise click.UsageError("--local uses no server, so it takes no --url or --api-key.")
    with errors_as_messages() if local else open_client(url, api_key) as client:
        yield client
