"""`widecov estimate`"""

from pathlib import Path
from typing import Any

import click
import numpy as np

from widecov.cli.connection import connected, plain_console, server_options
from widecov.client import Estimate
from widecov.formats import delimited, npy, npz
from widecov.formats import json as json_format
from widecov.formats.base import ARRAY_NAMES, Result

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_WRITERS = {
    ".npz": npz.write,
    ".json": json_format.write,
    ".npy": npy.write,
    ".csv": delimited.write,
}
_IMPLIED_OUTPUTS = {"points": "mahalanobis", "rhs": "solution"}
_ONE_OUTPUT = (".npy", ".csv")


@click.command()
@click.argument("file", type=_FILE)
@click.option("--method", "-m", help="auto suits most real data.  [default: cholesky]")
@click.option(
    "--outputs",
    help="Comma-separated.  [default: covariance,precision; or what --points and --rhs are for]",
)
@click.option("--standardize/--no-standardize", default=None)
@click.option("--center/--no-center", default=None)
@click.option("--layout", help="samples_by_variables or variables_by_samples.")
@click.option("--missing", help="error, drop_samples, drop_variables or mean.")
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
@server_options
def estimate(
    file: Path,
    extra: tuple[str, ...],
    output: Path | None,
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
        if "," in wanted or wanted == "factors":
            raise click.BadParameter(f"{output.suffix} holds one array", param_hint="--outputs")
    with connected(url, api_key) as client:
        with plain_console(stderr=True).status("Estimating"):
            reply = client.estimate(file, **options)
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
    for setting in extra:
        key, equals, value = setting.partition("=")
        if not equals or key in options or key in ARRAY_NAMES:
            raise click.BadParameter("give each option once, as KEY=VALUE", param_hint="--set")
        options[key] = value
    implied = [output for array, output in _IMPLIED_OUTPUTS.items() if array in options]
    return {"outputs": ",".join(implied), **options} if implied else options


def _result(reply: Estimate) -> Result:
    fields = {key: value for key, value in vars(reply).items() if key != "mean"}
    outputs = {
        key: value
        for key, value in fields.items()
        if isinstance(value, np.ndarray) or (key == "factors" and value)
    }
    summary = {
        key: value
        for key, value in vars(reply).items()
        if key not in outputs and (value is not None or key == "variables")
    }
    unnamed = outputs.keys() & {"eigenvalues", "mahalanobis", "log_likelihood"}
    names = None if unnamed else reply.variables
    return Result(summary, outputs, names, square=not outputs.keys() & {"solution", "variances"})


def _show(reply: Estimate) -> None:
    parameters = {key: value for key, value in reply.parameters.items() if key != "candidates"}
    click.echo(f"{reply.method}: {reply.n_samples} samples, {reply.n_variables} variables")
    for key, value in (parameters | reply.diagnostics | (reply.losses or {})).items():
        click.echo(f"  {key:<18}{format(value, '.6g') if isinstance(value, float) else value}")
    for warning in reply.warnings:
        click.echo(f"Warning ({warning['code']}): {warning['message']}", err=True)
