"""`widecov store`. Its modules are loaded late, so that the client commands start quickly."""

from pathlib import Path

import click

from widecov.cli.connection import plain_errors


@click.group()
def store() -> None:
    """Look after the store that WIDECOV_DATA_DIR or WIDECOV_DATABASE_URL names."""


@store.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def backup(file: Path) -> None:
    """Copy the store to FILE, as a SQLite file. This is safe while servers use it."""
    from widecov.runtime.settings import read_settings
    from widecov.store.copying import back_up

    with plain_errors():
        settings = read_settings()
        back_up(settings.data_dir, settings.postgres_url, file)
    click.echo(f"Saved the store to {file}")


@store.command()
@click.argument("url", envvar="WIDECOV_DATABASE_URL")
def copy(url: str) -> None:
    """Copy the SQLite store into the empty PostgreSQL database at URL."""
    from widecov.runtime.settings import read_settings
    from widecov.store.copying import copy_to_postgres

    with plain_errors():
        count = copy_to_postgres(read_settings(database_url=url).data_dir, url)
    click.echo(f"Copied {count} jobs and models.")
