"""The `widecov` command."""

import codecs
import sys
from typing import Any

import click

from widecov import __version__
from widecov.cli.estimates import batch, compare, estimate, methods
from widecov.cli.models import models
from widecov.cli.server import serve, store, worker
from widecov.cli.simulate import simulate

_ASCII_SIGNS = {"×": "x", "−": "-", "–": "-", "…": "...", "±": "+/-", "≤": "<=", "≥": ">="}


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Spell a character that the output's encoding lacks: as its ASCII twin, or as an escape."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    return _ASCII_SIGNS.get(character, ascii(character)[1:-1]), error.start + 1


class _Command(click.Group):
    """A group of commands that behaves the same on every system."""

    def main(self, *arguments: Any, **named: Any) -> Any:
        """Run the command line, with output that suits any encoding and patterns left as typed.

        On Windows click would expand --include "patient*" to the names of files.
        """
        codecs.register_error("widecov.ascii", _in_ascii)
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="widecov.ascii")
        return super().main(*arguments, **{"windows_expand_args": False, **named})


@click.group(
    cls=_Command,
    commands=[serve, worker, estimate, batch, compare, methods, models, simulate, store],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="widecov")
def main() -> None:
    """Covariance and precision matrices when there are fewer samples than variables."""
