"""`widecov estimate`"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

import widecov
from widecov.cli import arguments, results
from widecov.cli.connection import connected, plain_console, plain_errors, server_options


@click.command()
@click.argument("file", type=arguments.FILE)
@arguments.fit_options
@arguments.output_options
@arguments.other_options
@click.option("--local", is_flag=True, help="Estimate in this process, with no server.")
@server_options
def estimate(
    file: Path, output: Path | None, local: bool, url: str | None, api_key: str | None, **flags: Any
) -> None:
    """Estimate the covariance of FILE, print a summary and save the result."""
    options = arguments.api_options(flags)
    output = results.checked_target(output or Path(f"{file.stem}.estimate.npz"), options, file)
    if local and (url or api_key):
        raise click.UsageError("--local uses no server, so it takes no --url or --api-key.")
    with plain_errors(), ExitStack() as stack:
        run = widecov.estimate if local else stack.enter_context(connected(url, api_key)).estimate
        with plain_console(stderr=True).status("Estimating"):
            reply = run(file, **options)
        results.show(vars(reply))
        results.save(reply, output)
