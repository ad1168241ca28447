"""The `widecov` command."""

import click

from widecov import __version__
from widecov.cli.batch import batch
from widecov.cli.compare import compare
from widecov.cli.estimate import estimate
from widecov.cli.methods import methods
from widecov.cli.models import models
from widecov.cli.serve import serve, worker
from widecov.cli.simulate import simulate
from widecov.cli.store import store


@click.group(
    commands=[serve, worker, estimate, batch, compare, methods, models, simulate, store],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="widecov")
def main() -> None:
    """Covariance and precision matrices when there are fewer samples than variables."""
