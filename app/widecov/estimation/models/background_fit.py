"""A model's fit, as a worker runs it: bytes in, bytes out."""

import hashlib
import sys
from dataclasses import dataclass

import orjson

from widecov.errors import UnusableError
from widecov.estimation.fit import Effort, fit_to_store
from widecov.estimation.models import archive
from widecov.estimation.options.requests import FitOptions
from widecov.formats.json import dumps
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.arrays import COVARIATES

# They reserved room for the cheapest fit alone.
_OF_EARLIER_RELEASES = Effort(economy=sys.maxsize, calibrates=False)
_OF_FORMAT_5 = {"target", "select", "gamma", "pseudocount", "periods", "input", "n_samples"}


@dataclass(frozen=True)
class Outcome:
    form: bytes = b""
    summary: str | None = None  # JSON: the fields of an estimate's reply, less the outputs
    error_code: str | None = None
    error: str | None = None


def pack_upload(tables: dict[str, Table], options: FitOptions, effort: Effort) -> bytes:
    given = options.model_dump(exclude_defaults=True)
    upload = {"tables": dict(sorted(tables.items())), "options": given}
    # A release that knows nothing of covariates must refuse the upload, and not fit it without.
    least_format = 2 if COVARIATES in {*tables, *given} else 1
    least_format = 4 if any(table.is_complex for table in tables.values()) else least_format
    least_format = 5 if options.logs or given.keys() & _OF_FORMAT_5 else least_format
    return archive.dumps(upload, least_format=least_format, comment=orjson.dumps(effort))


def fingerprint(upload: bytes) -> str:
    """Of what was sent. The effort is left out, since a repeated request may be given another."""
    digest = hashlib.sha256(memoryview(upload)[: -2 - len(archive.comment_of(upload))])
    digest.update(bytes(2))  # the length of a zip file's comment
    return digest.hexdigest()


def run_fit(upload: list[bytes]) -> Outcome:
    """Takes the upload out of its list, so that no caller holds it during the fit."""
    unpacked, comment = archive.loads(upload[0]), archive.comment_of(upload.pop())
    effort = Effort(**orjson.loads(comment)) if comment else _OF_EARLIER_RELEASES
    options = FitOptions.model_validate(unpacked["options"])
    try:
        # On one thread, so that no digit depends on which worker runs it.
        with blas_threads():
            fitted = fit_to_store(unpacked["tables"], options, effort)
    except UnusableError as error:
        return Outcome(error_code=error.code, error=error.detail)
    summary = dumps(fitted.summary | {"mean": fitted.told_mean})
    return Outcome(archive.dumps(fitted), summary.decode())
