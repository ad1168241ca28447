"""`widecov simulate`: run a study on a server, follow it, and save its results and plots."""

import json
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.progress import Progress
from rich.table import Table

from widecov.cli.arguments import open_client, server_options
from widecov.cli.results import plain_console
from widecov.client import Client, JobFailedError


@click.command()
@click.argument("study", metavar="SPEC_OR_PRESET")
@click.option("--trials", type=int, help="Overrides the spec's.")
@click.option("--seed", type=int, help="Overrides the spec's.")
@click.option("--methods", help="Comma-separated; overrides the spec's.")
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder for results and plots.  [default: widecov-results/JOB_ID]",
)
@server_options
def simulate(
    study: str,
    trials: int | None,
    seed: int | None,
    methods: str | None,
    output: Path | None,
    url: str | None,
    api_key: str | None,
) -> None:
    """Run a study from a JSON file, or a preset.

    The presets are risk_vs_condition, risk_vs_samples, risk_vs_eta and sinr_vs_snapshots.
    """
    overrides = {
        "trials": trials,
        "seed": seed,
        "methods": methods and methods.replace(",", " ").split(),
    }
    with open_client(url, api_key) as client:
        spec = _read_spec(study) | {key: v for key, v in overrides.items() if v is not None}
        if output:
            output.mkdir(parents=True, exist_ok=True)  # fails now, not after the study
        job = _follow(client, client.submit(spec))
        folder = output or Path("widecov-results", job["id"])
        _save(client, job, folder)
        _show(job)
        click.echo(f"Saved results and plots to {folder}")
        if job["status"] != "succeeded":
            raise JobFailedError(job)


def _read_spec(study: str) -> dict[str, Any]:
    """Return the spec in a JSON file, or the spec that names a preset."""
    path = Path(study)
    if not path.is_file() and not path.suffix:
        return {"preset": study}
    try:
        spec = json.loads(path.read_bytes())
    except ValueError as error:
        raise click.ClickException(f"{study} is not valid JSON: {error}") from None
    if not isinstance(spec, dict):
        raise click.ClickException(f"{study} must hold a JSON object.")
    return spec


def _follow(client: Client, job: dict[str, Any]) -> dict[str, Any]:
    """Show a progress bar until the job ends, and return the job. Ctrl-C cancels it.

    A cancelled or failed job keeps the results that it has reached.
    """
    with Progress(console=plain_console(stderr=True)) as bar:
        task = bar.add_task(f"Simulation {job['id'][:8]}", total=job["progress"]["total"])
        try:
            return client.wait(job["id"], on_progress=lambda n, _: bar.update(task, completed=n))
        except JobFailedError as error:
            return error.job
        except KeyboardInterrupt:
            return client.cancel(job["id"])


def _save(client: Client, job: dict[str, Any], folder: Path) -> None:
    """Write a study's job as JSON, its results as CSV, and each loss's plots into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "job.json").write_text(json.dumps(job, indent=1), encoding="utf-8")
    (folder / "results.csv").write_text(client.results_csv(job["id"]), encoding="utf-8")
    for loss in job["spec"]["losses"]:
        for kind in ("png", "svg"):
            (folder / f"{loss}.{kind}").write_bytes(client.plot(job["id"], kind, loss=loss))


def _show(job: dict[str, Any]) -> None:
    """Print a study's mean losses: a table for each loss, with settings down and methods across."""
    rows, console = job["results"], plain_console()
    known = ("p", "n", *job["spec"]["population"])
    axes = [a for a in known if len({r.get(a) for r in rows}) > 1]
    labels = list(dict.fromkeys(row["label"] for row in rows))
    names = [label.partition("(")[0] for label in labels]
    heads = [head.replace("_", " ") for head in (names if len({*names}) == len(names) else labels)]
    for loss in job["spec"]["losses"]:
        table = Table(title=f"Mean {loss} loss", box=box.SIMPLE_HEAD, padding=0)
        for head in [*axes, *heads]:
            table.add_column(head, justify="right", overflow="fold")
        chosen = [row for row in rows if row["loss"] == loss]
        for start in range(0, len(chosen), len(labels) or 1):
            cell = chosen[start : start + len(labels)]
            means = ["failed" if row["mean"] is None else f"{row['mean']:.4g}" for row in cell]
            table.add_row(*(f"{cell[0][axis]:g}" for axis in axes), *means)
        console.print(table, soft_wrap=False)
    for label, cause in {row["label"]: row["error"] for row in rows if "error" in row}.items():
        click.echo(f"Warning: {label} failed in some trials. {cause}", err=True)
