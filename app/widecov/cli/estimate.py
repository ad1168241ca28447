"""`widecov estimate`"""

from pathlib import Path
from typing import Any

import click

import widecov
from widecov.cli import arguments, results
from widecov.cli.connection import client_unless, local_or_server_options, plain_console


@click.command()
@click.argument("file", type=arguments.FILE)
@arguments.fit_options
@arguments.output_options
@arguments.other_options
@local_or_server_options
def estimate(
    file: Path, output: Path | None, local: bool, url: str | None, api_key: str | None, **flags: Any
) -> None:
    """Estimate the covariance of FILE, print a summary and save the result."""
    options = arguments.api_options(flags)
    output = results.checked_target(output or Path(f"{file.stem}.estimate.npz"), options, file)
    with client_unless(local, url, api_key) as client:
        with plain_console(stderr=True).status("Estimating"):
            reply = (client or widecov).estimate(file, **options)
        results.show(vars(reply))
        results.save(reply, output)
