"""Printing an estimate's summary and warnings, and saving its outputs to a file."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from widecov.calls.estimate import OMITTED_DEFAULTS
from widecov.client import Estimate, Estimates
from widecov.formats.base import Result
from widecov.formats.registry import WRITABLE
from widecov.typing import Notice
from widecov.vocabulary.outputs import OUTPUTS

_ENDINGS = (".npz", ".json", ".npy", ".csv")


def checked_output_path(
    output: Path, options: dict[str, Any], *inputs: Path, endings: Collection[str] = _ENDINGS
) -> Path:
    """Return the path to save to, refusing one that cannot hold the outputs or is an input.

    Call this before any work. For a format that holds one array, it sets `options["outputs"]` to
    `covariance` if no output was asked for.
    """
    if output.suffix not in endings:
        raise click.BadParameter(f"end it with one of {', '.join(endings)}", param_hint="--output")
    inputs += tuple(value for value in options.values() if isinstance(value, Path))
    if output.resolve() in [path.resolve() for path in inputs]:
        raise click.BadParameter("that would overwrite an input", param_hint="--output")
    if not (chosen := WRITABLE[output.suffix[1:]]).holds_many:
        wanted = options.setdefault("outputs", "covariance")
        if "," in wanted or (wanted in OUTPUTS and not chosen.holds(OUTPUTS[wanted])):
            raise click.BadParameter(f"{output.suffix} holds one array", param_hint="--outputs")
    return output


def save(reply: Estimate | Estimates, output: Path) -> None:
    """Write a reply to `output`, in the format that the file's ending names."""
    summary = {
        key: value
        for key, value in vars(reply).items()
        if (value is not None or key == "variables") and not key.startswith("_")
    }
    for key, usual in OMITTED_DEFAULTS.items():
        if summary[key] == usual:
            del summary[key]
    outputs = {key: summary.pop(key) for key in OUTPUTS if key in summary}
    write = WRITABLE[output.suffix[1:]].write
    assert write
    with output.open("wb") as saved:
        saved.writelines(write(Result(summary, outputs)))
    click.echo(f"Saved {', '.join(outputs)} to {output}")


def print_summary(reply: Mapping[str, Any]) -> None:
    """Print an estimate's method, sizes, parameters, diagnostics and warnings."""
    click.echo(f"{reply['method']}: {reply['n_samples']} samples, {reply['n_variables']} variables")
    figures = reply["parameters"] | reply["diagnostics"] | (reply.get("losses") or {})
    usual = OMITTED_DEFAULTS | {"transform": "none"}
    figures = {
        key: reply[key] for key in usual if reply.get(key) not in (None, usual[key])
    } | figures
    for key, value in figures.items():
        if not isinstance(value, list):
            click.echo(f"  {key:<18}{format(value, '.6g') if isinstance(value, float) else value}")
    for member in reply["parameters"].get("members", ()):
        if member["weight"]:
            click.echo(f"  {member['weight']:<18.3f}{member['model']}, {member['view']}")
    print_warnings(reply["warnings"])


def print_warnings(warnings: Iterable[Notice]) -> None:
    """Print each warning, with its code, to stderr."""
    for warning in warnings:
        click.echo(f"Warning ({warning['code']}): {warning['message']}", err=True)


def plain_console(*, stderr: bool = False) -> Console:
    """Return a rich console that shows text as it is, so that no name is taken for markup."""
    return Console(markup=False, highlight=False, emoji=False, stderr=stderr, soft_wrap=True)
