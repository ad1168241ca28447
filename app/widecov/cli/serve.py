"""`widecov serve` and `widecov worker`"""

import click

from widecov.cli.connection import plain_errors

_host = click.option(
    "--host", default="127.0.0.1", show_default=True, help="The address to listen on."
)


@click.command()
@_host
@click.option("--port", default=8000, show_default=True, type=click.IntRange(0, 65535))
@click.option("--workers", default=1, type=click.IntRange(1), help="Server processes.")
@click.option("--root-path", help="The prefix under which a proxy serves it, such as /covariance.")
def serve(host: str, port: int, workers: int, root_path: str | None) -> None:
    """Run the service. Settings are WIDECOV_* environment variables."""
    # Loaded here, so that the client commands start quickly.
    from widecov.api import launch

    with plain_errors():
        launch.serve(host, port, workers, root_path)


@click.command()
@_host
@click.option("--port", default=8001, show_default=True, type=click.IntRange(0, 65535))
def worker(host: str, port: int) -> None:
    """Run jobs from the store, and serve only /healthz, /readyz and /metrics."""
    from widecov.api import launch

    with plain_errors():
        launch.work(host, port)
