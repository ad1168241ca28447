"""`widecov batch`"""

from pathlib import Path
from typing import Any

import click

import widecov
from widecov.cli import arguments, results
from widecov.cli.connection import client_unless, local_or_server_options, plain_console


@click.command()
@click.argument("file", type=arguments.FILE)
@click.option("--window", type=int, help="Each run of this many rows is a problem.")
@click.option("--step", type=int, help="The rows from one window to the next.  [default: 1]")
@click.option("--by", help="The column whose labels group the rows.")
@arguments.fit_options
@arguments.output_options
@arguments.other_options
@local_or_server_options
def batch(
    file: Path, output: Path | None, local: bool, url: str | None, api_key: str | None, **flags: Any
) -> None:
    """Estimate each slice, window or group of FILE, and save the results together."""
    options = arguments.api_options(flags)
    output = output or Path(f"{file.stem}.estimate.npz")
    output = results.checked_target(output, options, file, endings=(".npz", ".json", ".npy"))
    with client_unless(local, url, api_key) as client:
        with plain_console(stderr=True).status("Estimating"):
            reply = (client or widecov).estimate_many(file, **options)
        click.echo(f"{reply.method}: {reply.n_problems} problems, {reply.n_variables} variables")
        results.warn(reply.warnings)
        if all(item["error"] for item in reply.items):
            raise click.ClickException("Every problem failed, so nothing was saved.")
        results.save(reply, output)
