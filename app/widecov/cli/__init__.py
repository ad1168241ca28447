"""The `widecov` command."""

import click

from widecov import __version__
from widecov.cli.estimates import batch, compare, estimate, methods
from widecov.cli.models import models
from widecov.cli.server import serve, store, worker
from widecov.cli.simulate import simulate


@click.group(
    commands=[serve, worker, estimate, batch, compare, methods, models, simulate, store],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="widecov")
def main() -> None:
    """Covariance and precision matrices when there are fewer samples than variables."""
