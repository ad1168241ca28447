"""`widecov store`"""

from pathlib import Path

import click

from widecov.cli.connection import plain_errors


@click.group()
def store() -> None:
    """Look after the store in WIDECOV_DATA_DIR."""


@store.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def backup(file: Path) -> None:
    """Copy the SQLite store to FILE. This is safe while servers use it."""
    # Loaded here, so that the client commands start quickly.
    from widecov.jobs.backup import back_up
    from widecov.settings import Settings

    with plain_errors():
        back_up(Settings().data_dir, file)
    click.echo(f"Saved the store to {file}")
