"""Reading a study from a request's body, and writing its job as JSON or CSV."""

from typing import Any

import orjson
from pydantic import ValidationError

from widecov.api.contract import study_schemas
from widecov.api.routes.jobs import record
from widecov.api.traffic.admission import check_study
from widecov.api.traffic.exchange import Upload
from widecov.errors import UnusableError
from widecov.estimation.options.parsing import invalid
from widecov.formats.delimited import csv_line
from widecov.formats.envelopes.charsets import as_utf8
from widecov.formats.json import text as json_text
from widecov.simulation.populations import SensorArray
from widecov.simulation.presets import PresetSpec
from widecov.simulation.spec import SimulationSpec
from widecov.store.studies import StoredJob
from widecov.tables.reader_settings import reading_under


def read_study(upload: Upload) -> tuple[SimulationSpec, str | None]:
    """Parse a study and check it against the limits; return its spec and its preset's name."""
    if upload.query:
        raise UnusableError("invalid_option", "This route has no query options. Use the JSON body.")
    text, _ = as_utf8(upload.content(), None, "spec")
    document = json_text.loads(text, reading_under(upload.guard))
    is_preset = isinstance(document, dict) and "preset" in PresetSpec.present(document)
    model = PresetSpec if is_preset else SimulationSpec
    try:
        study = model.model_validate(document)
    except ValidationError as error:
        raise invalid("invalid_spec", error.errors()[:100], model.model_fields) from None
    spec, preset = (
        (study.expand(), study.preset) if isinstance(study, PresetSpec) else (study, None)
    )
    check_study(spec, upload.guard.settings)
    return spec, preset


def summary(job: StoredJob) -> dict[str, Any]:
    """Return a study's reply fields, without its results."""
    own = {"preset": job.preset, "spec": job.spec.model_dump(exclude_none=True)}
    return record(job) | own | {"progress": {"done": job.done, "total": job.total}}


def as_json(job: StoredJob) -> bytes:
    """Encode a study, with its results so far, as JSON."""
    return orjson.dumps({**summary(job), "results": job.results})


def as_csv(job: StoredJob) -> bytes:
    """Encode a study's results so far as CSV, with a row for each cell, method and loss."""
    absent = set(SensorArray.axes) - job.spec.grid().keys()
    columns = [name for name in study_schemas.RiskRow.model_fields if name not in absent]
    rows: list[list[Any]] = [
        columns,
        *([row.get(column) for column in columns] for row in job.results),
    ]
    return b"".join(csv_line(row) + b"\n" for row in rows)
