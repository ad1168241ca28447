"""`widecov models`: the commands that fit, list, use and remove the models that a server keeps."""

import re
from pathlib import Path
from typing import Any

import click

from widecov.cli import arguments, results
from widecov.cli.arguments import open_client, server_options


@click.group(invoke_without_command=True)
@server_options
@click.pass_context
def models(context: click.Context, /, **server: str | None) -> None:
    """Fit once on the server, and use many times. With no command, list the models."""
    if context.invoked_subcommand is None:
        context.invoke(list_models, **server)
    context.default_map = dict.fromkeys(models.commands, server)


@models.command("list")
@server_options
def list_models(url: str | None, api_key: str | None) -> None:
    """List the models, newest first."""
    with open_client(url, api_key) as client:
        for model in client.models():
            sizes = f"{model.n_samples} × {model.n_variables}"
            click.echo(
                f"{model.id}  {model.created_at[:16]}  {model.status:<9}  {model.method}, {sizes}"
            )


@models.command()
@click.argument("file", type=arguments.FILE)
@arguments.fit_options
@arguments.other_options
@click.option("--name", help="Keep it under this name, in place of that name's last fit.")
@click.option("--if-match", metavar="ETAG", help="Only if the name still has the ETag from `show`.")
@click.option("--if-none-match", metavar="'*'", help="Only if no model has the name.")
@click.option("--wait/--no-wait", default=True, help="Whether to wait for the fit.")
@server_options
def fit(file: Path, wait: bool, url: str | None, api_key: str | None, **flags: Any) -> None:
    """Fit a model to FILE, and print its id."""
    with open_client(url, api_key) as client, results.plain_console(stderr=True).status("Fitting"):
        model = client.fit(file, wait=wait, **arguments.api_options(flags))
    results.print_warnings(model.fields.get("warnings", ()))
    click.echo(model.id)


@models.command()
@click.argument("model_id", metavar="ID")
@server_options
def show(model_id: str, url: str | None, api_key: str | None) -> None:
    """Print a model's status and summary."""
    with open_client(url, api_key) as client:
        model = client.model(model_id)
    click.echo(f"{model.status}. {model.error or ''}".strip())
    if "name" in model.fields:
        click.echo(f"Version {model.version} of {model.name}.")
    if etag := model.fields.get("etag"):
        click.echo(f"ETag: {etag}")
    if refit := model.fields.get("refit"):
        click.echo(f"Latest refit: {refit['status']}. {refit['error'] or ''}".strip())
    if model.status == "succeeded":
        results.print_summary(model.fields)


@models.command()
@click.argument("model_id", metavar="ID")
@arguments.output_options
@arguments.other_options
@server_options
def outputs(
    model_id: str, output: Path | None, url: str | None, api_key: str | None, **flags: Any
) -> None:
    """Save outputs of a model, such as the distances of new points."""
    options = arguments.api_options(flags)
    stem = model_id[:8] if re.fullmatch("[0-9a-f]{32}", model_id) else model_id
    output = results.checked_output_path(output or Path(f"{stem}.estimate.npz"), options)
    with open_client(url, api_key) as client:
        reply = client.model(model_id).outputs(**options)
        results.print_warnings(reply.warnings)
        results.save(reply, output)


@models.command()
@click.argument("model_id", metavar="ID")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@server_options
def save(model_id: str, file: Path, url: str | None, api_key: str | None) -> None:
    """Download a model to FILE, which `widecov.load` opens."""
    with open_client(url, api_key) as client:
        client.model(model_id).save(file)
    click.echo(f"Saved {model_id} to {file}")


@models.command()
@click.argument("model_id", metavar="ID")
@click.option("--if-match", metavar="ETAG", help="Only if it still has the ETag from `show`.")
@server_options
def delete(model_id: str, if_match: str | None, url: str | None, api_key: str | None) -> None:
    """Remove a model."""
    with open_client(url, api_key) as client:
        client.model(model_id).delete(if_match=if_match)
