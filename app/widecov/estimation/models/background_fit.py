"""A model's fit, as a worker runs it: bytes in, bytes out."""

from dataclasses import dataclass

import orjson

from widecov.errors import UnusableError
from widecov.estimation.fit import fit
from widecov.estimation.models import archive
from widecov.estimation.options.requests import FitOptions
from widecov.runtime.threads import blas_threads
from widecov.tables.table import COVARIATES, Table


@dataclass(frozen=True)
class Outcome:
    form: bytes = b""
    summary: str | None = None  # JSON: the fields of an estimate's reply, less the outputs
    error_code: str | None = None
    error: str | None = None


def pack_upload(tables: dict[str, Table], options: FitOptions) -> bytes:
    given = options.model_dump(exclude_defaults=True)
    upload = {"tables": dict(sorted(tables.items())), "options": given}
    # A release that knows nothing of covariates must refuse the upload, and not fit it without.
    return archive.dumps(upload, least_format=2 if COVARIATES in {*tables, *given} else 1)


def run_fit(upload: list[bytes]) -> Outcome:
    """Takes the upload out of its list, so that no caller holds it during the fit."""
    unpacked = archive.loads(upload.pop())
    try:
        # On one thread, so that no digit depends on which worker runs it.
        with blas_threads():
            fitted = fit(unpacked["tables"], FitOptions.model_validate(unpacked["options"]))
    except UnusableError as error:
        return Outcome(error_code=error.code, error=error.detail)
    summary = orjson.dumps(
        fitted.summary | {"mean": fitted.mean}, option=orjson.OPT_SERIALIZE_NUMPY
    )
    return Outcome(archive.dumps(fitted), summary.decode())
