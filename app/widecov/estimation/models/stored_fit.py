"""A model's fit, as a worker runs it: bytes in, bytes out.

Checking a fit that another process will make.
"""

import hashlib
import sys
from dataclasses import dataclass, replace
from typing import Any

import orjson

from widecov.core import calibration
from widecov.core.method import Method, fallback_at, suited_to
from widecov.core.treatments.pipeline import to_sample
from widecov.errors import UnusableError
from widecov.estimation import costs, treatments
from widecov.estimation.fit import Effort, first_allowed, fit_to_store
from widecov.estimation.inputs.alignment import Variables
from widecov.estimation.models import archive
from widecov.estimation.options.requests import FitOptions
from widecov.estimation.prepare import Prospect, take_in
from widecov.formats.json import dumps
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.arrays import COVARIATES


@dataclass(frozen=True)
class Booking:
    outline: dict[str, Any]
    operations: float
    memory: int  # of the worker and the server together, at most
    form_bytes: int  # at most
    effort: Effort


def book_fit(
    tables: dict[str, Table], options: FitOptions, guard: Guard, room: int = sys.maxsize
) -> Booking:
    """Refuses whatever can be refused with no fit, and admits the cost of storing `tables`.

    The effort is the greatest that the limits allow, and whose form fits into `room` bytes.
    """
    method, truth, planned = options.build(), "truth" in tables, list[Booking]()

    def cost_for(prospect: Prospect) -> Cost:
        n, p = prospect.data.fitted_shape
        levels = range(len(suited_to(method, prospect.data).fallbacks(p)))
        calibrating = (False,) if treatments.against_p_values(options) else (True, False)
        efforts = [Effort(level, calibrates) for calibrates in calibrating for level in levels]
        ways = [_priced(effort, options, prospect, truth) for effort in efforts]
        chosen, whole = first_allowed(
            ways,
            lambda way: (
                way[0].form_bytes <= room and guard.allows(replace(way[1], memory=way[0].memory))
            ),
        )
        guard.check(whole)
        planned.append(chosen)
        own = Cost(200.0 * n * p, 8 * n * p + 2 * costs.holding(tables).memory)
        return own + costs.factorising(p) if truth else own

    data, _ = take_in(dict(tables), options, guard, cost_for)
    if options.missing != "impute" or not data.has_gaps:
        with guard.stage("prepare"):
            sample = to_sample(data, replace(options.treatments, robust=False))
            if method.needs_truth:
                sample.truth  # noqa: B018  (it refuses if there is none)
    return planned[0]


def _priced(
    effort: Effort, options: FitOptions, prospect: Prospect, truth: bool
) -> tuple[Booking, Cost]:
    """Also the cost that the limits are held against."""
    n, p = prospect.data.fitted_shape
    method = fallback_at(suited_to(options.build(), prospect.data), effort.economy, p)
    methods = [each for each in (method, method.substitute(p)) if each]
    whole = costs.fitting(methods, n, p, truth=truth) + prospect.held
    form_bytes = sum(_form_bytes(each, n, p, prospect.variables) for each in methods)
    if effort.calibrates:
        each = [costs.calibrating(each, prospect.data, options) for each in methods]
        whole += Cost(sum(cost.operations for cost in each), max(cost.memory for cost in each))
        rows, regressors = min(n, calibration.MOST_ROWS + 10), prospect.variables.regressors
        form_bytes += len(methods) * (80 * rows + 8 * (regressors + 2) ** 2 + 2**12)
    # At the end the worker holds the form and its bytes, and the server a copy of those.
    memory = max(whole.memory, 3 * form_bytes)
    parts = prospect.data.parts
    count = options.n_samples or n // parts
    outline = {"method": method.name, "n_samples": count, "n_variables": p // parts}
    return Booking(outline, whole.operations, memory, form_bytes, effort), whole


def _form_bytes(method: Method, n: int, p: int, variables: Variables) -> int:
    price = method.price(n, p)
    rank = price.form_rank + variables.regressors
    names = sum(len(name.encode()) + 8 for name in variables.sent.names or ())
    for each in variables.covariates:
        names += sum(len(text.encode()) + 40 for text in (each.name or "", *(each.levels or ())))
    return 8 * p * (rank + 8) * (1 + bool(price.dense_matrices)) + 6 * names + 2**15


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
