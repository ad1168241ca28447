"""A fit that is to be stored: the server books it and packs its upload, and a worker runs it."""

import hashlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import orjson

from widecov.core.held_out.error_bars import root_rows
from widecov.core.held_out.folds import scored_rows
from widecov.core.held_out.training_rows import most_recognised
from widecov.core.treatments.pipeline import to_sample
from widecov.errors import UnusableError
from widecov.estimation import costs, treatments
from widecov.estimation.fit import fit_to_store
from widecov.estimation.models import archive
from widecov.estimation.models.request_record import request_record
from widecov.estimation.options.requests import FitOptions
from widecov.estimation.plan import Effort, Plan, plan_fit
from widecov.estimation.prepare import Prepared, examine, prepare
from widecov.formats.json import dumps
from widecov.runtime.guard import Cost, Guard
from widecov.tables.table import Table
from widecov.vocabulary.arrays import ARRAYS

# The uploads of earlier releases name no effort, and reserved room for the cheapest fit alone.
_LEAST_EFFORT = Effort(fallback=sys.maxsize, calibrates=False, measures_errors=False)
# The archive format that added each parameter.
_PARAMETER_FORMATS = {"target": 5, "select": 5, "gamma": 5, "shrinkage": 6}


@dataclass(frozen=True)
class Booking:
    """What the store needs to queue a fit: its outline, and the most that it will use."""

    outline: dict[str, Any]  # the method, the shape and what was asked for; replies give it
    operations: float
    memory: int  # bytes, of the worker and the server together
    form_bytes: int  # of the fitted model in the store
    effort: Effort


def book_fit(
    tables: dict[str, Table],
    options: FitOptions,
    guard: Guard,
    room: int = sys.maxsize,
    file_names: Mapping[str, str] | None = None,
) -> Booking:
    """Plan a fit that a worker will run, and refuse whatever can be refused without running it.

    The effort is the greatest that the limits allow, and whose model fits into `room` bytes.
    `guard` admits only the server's own work, and `tables` is left as it is, to be stored. The
    guard may not be UNGUARDED, under which a small fit is not priced.
    """
    method = options.build()

    def can_afford(plan: Plan) -> bool:
        booking = _booking(plan, prepared)
        return booking.form_bytes <= room and guard.allows(
            replace(plan.cost, memory=booking.memory)
        )

    with guard.stage("prepare"):
        prepared = prepare(dict(tables), options, guard)
        plan = plan_fit(method, prepared, None, can_afford)
        guard.check(plan.cost, is_whole=True)
        n, p = prepared.data.fitted_shape
        own = Cost(200.0 * n * p, 8 * n * p + 2 * costs.holding(tables).memory)
        own += costs.factorising(p) if prepared.covariance_tables else Cost()
        assert prepared.base_cost, "only a real guard has a fit priced"
        guard.admit(own := own + prepared.base_cost)
        examine(prepared, own)
        if options.missing != "impute" or not prepared.data.has_gaps:
            sample = to_sample(prepared.data, replace(options.recipe, robust=False))
            if method.needs_truth:
                sample.truth  # noqa: B018  (it refuses if there is none)
    booking = _booking(plan, prepared)
    asked = request_record(tables, file_names or {}, options, prepared.data.samples)
    return replace(booking, outline=booking.outline | asked)


def _booking(plan: Plan, prepared: Prepared) -> Booking:
    """Return what queuing a planned fit must reserve: operations, memory and stored bytes."""
    (n, p), variables = prepared.data.fitted_shape, prepared.variables
    name_bytes = sum(len(name.encode()) + 8 for name in variables.sent.names or ())
    for each in variables.covariates:
        name_bytes += sum(
            len(text.encode()) + 40 for text in (each.name or "", *(each.levels or ()))
        )
    form_bytes = 0
    for price in (method.price(n, p) for method in plan.methods):
        rows = (price.form_rank + variables.regressors + 8) * (1 + bool(price.dense_matrices))
        form_bytes += 8 * p * rows + 6 * name_bytes + 2**15
        mean_error = 8 * (variables.regressors + 2) ** 2
        if plan.effort.calibrates:
            form_bytes += (
                80 * scored_rows(n)
                + 24 * most_recognised(n, p)
                + 48 * (p + variables.regressors)
                + mean_error
                + 2**12
            )
        if plan.effort.measures_errors:
            form_bytes += 8 * p * (2 * root_rows(len(prepared.data.values), p) + 1) + mean_error
    # At the end the worker holds the form and its bytes, and the server a copy of those.
    memory = max(plan.cost.memory, 3 * form_bytes)
    outline = {
        "method": plan.method.name,
        "n_samples": prepared.options.n_samples or len(prepared.data.values),
        "n_variables": len(variables.kept.numbers),
    }
    return Booking(outline, plan.cost.operations, memory, form_bytes, plan.effort)


def pack_upload(tables: dict[str, Table], options: FitOptions, effort: Effort) -> bytes:
    """Pack a fit's tables and options as an archive for a worker; `effort` is its zip comment."""
    given = options.model_dump(exclude_defaults=True)
    # A release that does not know some part of it must refuse the upload, and not fit it without.
    formats = [
        *(ARRAYS[name].archive_format for name in tables),
        *(each.archive_format for each in treatments.asked_for(options)),
        *(_PARAMETER_FORMATS.get(name, 1) for name in given),
    ]
    upload = {"tables": dict(sorted(tables.items())), "options": given}
    # These keys are a stored format.
    keys = {"economy": effort.fallback, "calibrates": effort.calibrates}
    comment = orjson.dumps(keys | {"measures_errors": effort.measures_errors})
    return archive.dumps(upload, least_format=max(formats), comment=comment)


def _effort_in(comment: bytes) -> Effort:
    """Read the planned `Effort` from an upload's zip comment; the least, if that is empty."""
    if not comment:
        return _LEAST_EFFORT
    stored = orjson.loads(comment)
    return Effort(stored["economy"], stored["calibrates"], stored.get("measures_errors", False))


def fingerprint(upload: bytes) -> str:
    """Return the SHA-256 of a packed upload, by which a repeated request is recognised.

    The planned effort in its zip comment is left out, since a repeat may be given another.
    """
    digest = hashlib.sha256(memoryview(upload)[: -2 - len(archive.comment_of(upload))])
    digest.update(bytes(2))  # the length of a zip file's comment
    return digest.hexdigest()


@dataclass(frozen=True)
class Outcome:
    """What a worker returns: the fitted model as an archive, or the error that the fit met."""

    form: bytes = b""
    summary: str | None = None  # JSON: the fields of an estimate's reply, less the outputs
    error_code: str | None = None
    error: str | None = None


def run_fit(upload: list[bytes]) -> Outcome:
    """Fit the model that a packed upload asks for, as a worker does.

    The upload is taken out of its list, so that no caller holds it during the fit.
    """
    unpacked, effort = archive.loads(upload[0]), _effort_in(archive.comment_of(upload.pop()))
    options = FitOptions.model_validate(unpacked["options"])
    try:
        fitted = fit_to_store(unpacked["tables"], options, effort)
    except UnusableError as error:
        return Outcome(error_code=error.code, error=error.detail)
    summary = dumps(fitted.summary | {"mean": fitted.reply_mean})
    return Outcome(archive.dumps(fitted), summary.decode())
