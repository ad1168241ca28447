"""`widecov estimate`"""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

import widecov
from widecov.cli.connection import connected, plain_console, plain_errors, server_options
from widecov.client import Estimate
from widecov.formats import delimited, npy, npz
from widecov.formats import json as json_format
from widecov.formats.base import ARRAY_NAMES, Result
from widecov.output_facts import OUTPUTS, ROW_ARRAYS

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_WRITERS = {
    ".npz": npz.write,
    ".json": json_format.write,
    ".npy": npy.write,
    ".csv": delimited.write,
}
_ONE_OUTPUT = (".npy", ".csv")


@click.command()
@click.argument("file", type=_FILE)
@click.option("--method", "-m", help="blend suits most real data.  [default: cholesky]")
@click.option(
    "--outputs",
    help="Comma-separated.  [default: covariance,precision; or what --points and --rhs are for]",
)
@click.option("--standardize/--no-standardize", default=None)
@click.option("--robust/--no-robust", default=None, help="Even out heavy tails.")
@click.option("--transform", help="returns, log_returns or differences, for prices and levels.")
@click.option("--sample-weights", help="The name of a column of FILE, or a file of weights.")
@click.option("--half-life", type=float, help="In samples; the last one weighs most.")
@click.option("--ddof", type=int, help="The degrees of freedom that the data have lost.")
@click.option("--center/--no-center", default=None)
@click.option("--layout", help="samples_by_variables or variables_by_samples.")
@click.option("--missing", help="error, drop_samples, drop_variables, mean or impute.")
@click.option("--exclude", multiple=True, help="Columns to leave out, comma-separated.")
@click.option("--na-values", multiple=True, help="More markers for a gap, comma-separated.")
@click.option("--truth", type=_FILE, help="The true covariance, to get losses.")
@click.option("--points", type=_FILE, help="Rows for mahalanobis and log_likelihood.")
@click.option("--rhs", type=_FILE, help="Rows for solution.")
@click.option("--set", "extra", multiple=True, metavar="KEY=VALUE", help="Any other API option.")
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, path_type=Path),
    help="An .npz or .json file; .npy or .csv for one output.  [default: NAME.estimate.npz]",
)
@click.option("--local", is_flag=True, help="Estimate in this process, with no server.")
@server_options
def estimate(
    file: Path,
    extra: tuple[str, ...],
    output: Path | None,
    local: bool,
    url: str | None,
    api_key: str | None,
    **options: Any,
) -> None:
    """Estimate the covariance of FILE, print a summary and save the result."""
    options = _api_options(options, extra)
    output = output or Path(f"{file.stem}.estimate.npz")
    if output.suffix not in _WRITERS:
        raise click.BadParameter(f"end it with one of {', '.join(_WRITERS)}", param_hint="--output")
    inputs = [file, *(value for value in options.values() if isinstance(value, Path))]
    if output.resolve() in [path.resolve() for path in inputs]:
        raise click.BadParameter("that would overwrite an input", param_hint="--output")
    if output.suffix in _ONE_OUTPUT:
        wanted = options.setdefault("outputs", "covariance")
        if "," in wanted or (wanted in OUTPUTS and not OUTPUTS[wanted].is_one_array):
            raise click.BadParameter(f"{output.suffix} holds one array", param_hint="--outputs")
    if local and (url or api_key):
        raise click.UsageError("--local uses no server, so it takes no --url or --api-key.")
    with plain_errors(), ExitStack() as stack:
        run = widecov.estimate if local else stack.enter_context(connected(url, api_key)).estimate
        with plain_console(stderr=True).status("Estimating"):
            reply = run(file, **options)
        _show(reply)
        result = _result(reply)
        with output.open("wb") as saved:
            saved.writelines(_WRITERS[output.suffix](result))
    click.echo(f"Saved {', '.join(result.outputs)} to {output}")


def _api_options(flags: dict[str, Any], extra: tuple[str, ...]) -> dict[str, Any]:
    options = {
        key: ",".join(value) if isinstance(value, tuple) else value
        for key, value in flags.items()
        if value not in (None, ())
    }
    if os.path.isfile(options.get("sample_weights", "")):
        options["sample_weights"] = Path(options["sample_weights"])
    for setting in extra:
        key, equals, value = setting.partition("=")
        if not equals or key in options or key in ARRAY_NAMES:
            raise click.BadParameter("give each option once, as KEY=VALUE", param_hint="--set")
        options[key] = value
    implied = [
        next(name for name, output in OUTPUTS.items() if output.needs == array)
        for array in ROW_ARRAYS
        if array in options
    ]
    return {"outputs": ",".join(implied), **options} if implied else options


def _result(reply: Estimate) -> Result:
    present = {
        key: value
        for key, value in vars(reply).items()
        if (value is not None or key == "variables") and not key.startswith("_")
    }
    outputs = {key: present.pop(key) for key in OUTPUTS if key in present}
    return Result(present, outputs)


def _show(reply: Estimate) -> None:
    parameters = {key: value for key, value in reply.parameters.items() if key != "candidates"}
    click.echo(f"{reply.method}: {reply.n_samples} samples, {reply.n_variables} variables")
    for key, value in (parameters | reply.diagnostics | (reply.losses or {})).items():
        click.echo(f"  {key:<18}{format(value, '.6g') if isinstance(value, float) else value}")
    for warning in reply.warnings:
        click.echo(f"Warning ({warning['code']}): {warning['message']}", err=True)
