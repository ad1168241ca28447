"""`widecov methods`"""

from typing import Any

import click

from widecov.cli.connection import client_unless, local_or_server_options


@click.command()
@local_or_server_options
def methods(local: bool, url: str | None, api_key: str | None) -> None:
    """List the methods, with what each is best for and its parameters."""
    with client_unless(local, url, api_key) as client:
        found = client.methods() if client else _own_methods()
    for method in found:
        lines = [method["best_for"]]
        lines += [f"{each['name']}: {each['description']}" for each in method["parameters"]]
        if not method["takes_weights"]:
            lines.append("Takes no unequal weights.")
        if not method.get("takes_complex", True):
            lines.append("Takes no complex data.")
        click.echo(method["name"])
        for line in lines:
            click.echo(click.wrap_text(line, initial_indent="  ", subsequent_indent="    "))


def _own_methods() -> list[dict[str, Any]]:
    # Loaded here, so that the client commands start quickly.
    from widecov.estimation.options.method_list import method_list

    return list(method_list()["methods"])
