"""The commands that run on a server or with `--local`: estimate, batch, compare and methods."""

import json
from pathlib import Path
from typing import Any

import click

import widecov
from widecov.cli import arguments, results
from widecov.cli.arguments import client_unless_local, local_or_server_options

_COLUMNS = ("log_likelihood", "stderr", "portfolio_volatility", "seconds")


@click.command()
@click.argument("file", type=arguments.FILE)
@arguments.fit_options
@arguments.output_options
@arguments.other_options
@local_or_server_options
def estimate(
    file: Path, output: Path | None, local: bool, url: str | None, api_key: str | None, **flags: Any
) -> None:
    """Estimate the covariance of FILE, print a summary and save the result."""
    options = arguments.api_options(flags)
    output = results.checked_output_path(output or Path(f"{file.stem}.estimate.npz"), options, file)
    with client_unless_local(local, url, api_key) as client:
        with results.plain_console(stderr=True).status("Estimating"):
            reply = (client or widecov).estimate(file, **options)
        results.print_summary(vars(reply))
        results.save(reply, output)


@click.command()
@click.argument("file", type=arguments.FILE)
@click.option("--window", type=int, help="Each run of this many rows is a problem.")
@click.option("--step", type=int, help="The rows from one window to the next.  [default: 1]")
@click.option("--by", help="The column whose labels group the rows.")
@arguments.fit_options
@arguments.output_options
@arguments.other_options
@local_or_server_options
def batch(
    file: Path, output: Path | None, local: bool, url: str | None, api_key: str | None, **flags: Any
) -> None:
    """Estimate each slice, window or group of FILE, and save the results together."""
    options = arguments.api_options(flags)
    output = output or Path(f"{file.stem}.estimate.npz")
    output = results.checked_output_path(output, options, file, endings=(".npz", ".json", ".npy"))
    with client_unless_local(local, url, api_key) as client:
        with results.plain_console(stderr=True).status("Estimating"):
            reply = (client or widecov).estimate_many(file, **options)
        click.echo(f"{reply.method}: {reply.n_problems} problems, {reply.n_variables} variables")
        results.print_warnings(reply.warnings)
        if all(item["error"] for item in reply.items):
            raise click.ClickException("Every problem failed, so nothing was saved.")
        results.save(reply, output)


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
        results.checked_output_path(output, options, file, endings=[".json"])
    with client_unless_local(local, url, api_key) as client:
        with results.plain_console(stderr=True).status("Comparing"):
            reply = (client or widecov).compare(file, **options)
        _show_ranking(reply)
        if output:
            output.write_text(json.dumps(reply, indent=1) + "\n", encoding="utf-8")
            click.echo(f"Saved the comparison to {output}")
    if not reply["results"][0]["rank"]:
        raise click.ClickException("No method could be scored.")


def _show_ranking(reply: dict[str, Any]) -> None:
    """Print a comparison as a table, followed by its failures and warnings."""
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
    results.print_warnings(reply["warnings"])


@click.command()
@local_or_server_options
def methods(local: bool, url: str | None, api_key: str | None) -> None:
    """List the methods, with what each is best for and its parameters."""
    with client_unless_local(local, url, api_key) as client:
        found = client.methods() if client else _local_methods()
    for method in found:
        lines = [method["best_for"]]
        lines += [f"{each['name']}: {each['description']}" for each in method["parameters"]]
        if not method["takes_weights"]:
            lines.append("Takes no unequal weights.")
        if not method.get("takes_complex", True):
            lines.append("Takes no complex data.")
        if known := method.get("takes_knowledge"):
            lines.append(f"Takes {', '.join(f'--{name}' for name in known)}.")
        click.echo(method["name"])
        for line in lines:
            click.echo(click.wrap_text(line, initial_indent="  ", subsequent_indent="    "))


def _local_methods() -> list[dict[str, Any]]:
    """Return the descriptions of the estimation methods, without asking a server."""
    # Loaded here, so that the client commands start quickly.
    from widecov.estimation.options.method_list import method_list

    return list(method_list()["methods"])
