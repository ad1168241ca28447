"""`widecov compare`"""

import json
from pathlib import Path
from typing import Any

import click

import widecov
from widecov.cli import arguments, results
from widecov.cli.connection import client_unless, local_or_server_options, plain_console

_COLUMNS = ("log_likelihood", "stderr", "portfolio_volatility", "seconds")


@click.command()
@click.argument("file", type=arguments.FILE)
@click.option(
    "--methods",
    "-m",
    multiple=True,
    help="Comma-separated, or a JSON list to give parameters.  [default: all that can run]",
)
@click.option("--validation", help="folds, or forward to score each row by earlier rows alone.")
@arguments.data_options
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A .json file for the whole reply.",
)
@arguments.other_options
@local_or_server_options
def compare(
    file: Path, output: Path | None, local: bool, url: str | None, api_key: str | None, **flags: Any
) -> None:
    """Rank methods on FILE by the likelihood of held-out samples, best first."""
    options = arguments.api_options(flags)
    if output:
        results.checked_target(output, options, file, endings=[".json"])
    with client_unless(local, url, api_key) as client:
        with plain_console(stderr=True).status("Comparing"):
            reply = (client or widecov).compare(file, **options)
        _show(reply)
        if output:
            output.write_text(json.dumps(reply, indent=1) + "\n", encoding="utf-8")
            click.echo(f"Saved the comparison to {output}")
    if not reply["results"][0]["rank"]:
        raise click.ClickException("No method could be scored.")


def _show(reply: dict[str, Any]) -> None:
    click.echo(f"{reply['n_samples']} samples, {reply['n_variables']} variables")
    ranked = [row for row in reply["results"] if row["rank"]]
    losses = list(ranked[0]["losses"] or ()) if ranked else []
    lines = [["rank", "method", *_COLUMNS, *losses]]
    for row in ranked:
        figures = [*(row[name] for name in _COLUMNS), *(row["losses"][name] for name in losses)]
        shown = ["" if figure is None else f"{figure:.4g}" for figure in figures]
        lines.append([str(row["rank"]), row["label"], *shown])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())
    for row in reply["results"][len(ranked) :]:
        click.echo(f"Failed ({row['label']}): {row['error']}", err=True)
    results.warn(reply["warnings"])
