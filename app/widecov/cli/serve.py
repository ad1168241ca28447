"""`widecov serve`"""

import click

from widecov.errors import WidecovError


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", default=8000, show_default=True, type=click.IntRange(0, 65535))
@click.option("--workers", default=1, type=click.IntRange(1), help="Server processes.")
@click.option("--root-path", help="The prefix under which a proxy serves it, such as /covariance.")
def serve(host: str, port: int, workers: int, root_path: str | None) -> None:
    """Run the service. Settings are WIDECOV_* environment variables."""
    # Loaded here, so that the client commands start quickly.
    from pydantic import ValidationError

    from widecov.api import launch as server

    try:
        server.serve(host, port, workers, root_path)
    except ValidationError as error:
        lines = [f"WIDECOV_{str(e['loc'][0]).upper()}: {e['msg']}" for e in error.errors()]
        raise click.ClickException("\n".join(lines)) from None
    except WidecovError as error:
        raise click.ClickException(error.detail) from None
