"""The commands for whoever runs the service: `widecov serve`, `worker` and `store`.

Each imports what it needs only when it runs, so that the other commands start quickly.
"""

from contextlib import closing
from pathlib import Path

import click

from widecov.cli.arguments import errors_as_messages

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
    from widecov.api import launch

    with errors_as_messages():
        launch.serve(host, port, workers, root_path)


@click.command()
@_host
@click.option("--port", default=8001, show_default=True, type=click.IntRange(0, 65535))
def worker(host: str, port: int) -> None:
    """Run jobs from the store, and serve only /healthz, /readyz and /metrics."""
    from widecov.api import launch

    with errors_as_messages():
        launch.work(host, port)


@click.group()
def store() -> None:
    """Look after the store that WIDECOV_DATA_DIR or WIDECOV_DATABASE_URL names."""


@store.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def backup(file: Path) -> None:
    """Copy the store to FILE, as a SQLite file. This is safe while servers use it."""
    from widecov.runtime.settings import read_settings
    from widecov.store.copying import back_up

    with errors_as_messages():
        settings = read_settings()
        back_up(settings.data_dir, settings.postgres_url, file)
    click.echo(f"Saved the store to {file}")


@store.command()
@click.argument("url", required=False)
def copy(url: str | None) -> None:
    """Copy the SQLite store into the empty PostgreSQL database at URL, or in the settings."""
    from widecov.runtime.settings import read_settings
    from widecov.store.copying import copy_to_postgres

    with errors_as_messages():
        settings = read_settings(**{"database_url": url, "database_url_file": None} if url else {})
        if not settings.postgres_url:
            raise click.UsageError("Give the database's URL, or set WIDECOV_DATABASE_URL.")
        count = copy_to_postgres(settings.data_dir, settings.postgres_url)
    click.echo(f"Copied {count} jobs and models.")


@store.command()
@click.argument("owner")
def adopt(owner: str) -> None:
    """Let OWNER, of WIDECOV_API_KEYS_FILE, see what was stored while the server had no keys."""
    from widecov.runtime.keys import named_owner
    from widecov.runtime.settings import read_settings
    from widecov.store import owners
    from widecov.store.database import Database

    with errors_as_messages():
        settings = read_settings()
        if named_owner(owner) not in settings.keys.owners.values():
            raise click.UsageError("No line of WIDECOV_API_KEYS_FILE names that owner.")
        with closing(Database(settings.data_dir, settings.postgres_url)) as database:
            owners.pass_on_to_heirs(database, {owners.NOBODY: named_owner(owner)})
    click.echo(f"{owner} now sees what was stored with no key.")
