"""The `widecov` command."""

import click

from widecov import __version__
from widecov.cli.estimate import estimate
from widecov.cli.models import models
from widecov.cli.serve import serve
from widecov.cli.simulate import simulate
from widecov.cli.store import store


@click.group(commands=[serve, estimate, models, simulate, store])
@click.version_option(__version__, prog_name="widecov")
def main() -> None:
    """Covariance and precision matrices when there are fewer samples than variables."""
