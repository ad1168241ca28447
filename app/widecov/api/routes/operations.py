"""Estimate, loss and compare: decode → prepare → fit → outputs → encode, on a worker thread."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from widecov.api.telemetry import metrics
from widecov.api.traffic import limits
from widecov.api.traffic.exchange import Upload
from widecov.api.traffic.reply import Reply
from widecov.core import comparison
from widecov.core.estimators import METHODS
from widecov.core.linalg import Array
from widecov.core.losses import all_losses
from widecov.core.sample import Sample, prepare
from widecov.core.selection import FOLDS
from widecov.errors import NotAcceptableError, Notice, UnusableError, listing
from widecov.estimation import diagnostics, outputs
from widecov.estimation.alignment import Alignment
from widecov.estimation.choice import MethodChoice
from widecov.estimation.inputs import clean_data, observations, read_upload, with_names
from widecov.estimation.options import CompareOptions, EstimateOptions, LossOptions, SampleOptions
from widecov.formats import json as json_format
from widecov.formats.base import Result
from widecov.formats.registry import WRITABLE, Format, negotiate
from widecov.tables.naming import Axis
from widecov.tables.table import Table
from widecov.threads import blas_threads

_OFFERED = {name: entry.media_types[0] for name, entry in WRITABLE.items()}
_JSON_ONLY = {"json": _OFFERED["json"]}


@dataclass(frozen=True)
class _Prepared:
    sample: Sample
    samples: Axis
    variables: Axis
    rows: dict[str, Array]  # `points` and `rhs`
    notices: list[Notice]
    operations: float

    def summary(self) -> dict[str, Any]:
        n, p = self.sample.values.shape
        return {"n_samples": n, "n_variables": p, "variables": self.variables.names}

    def warnings(self) -> list[Notice]:
        """Call after the fit, whose factorisation gives the rank for nothing."""
        return self.notices + diagnostics.sample_notices(self.sample, self.samples, self.variables)


def _prepare(
    upload: Upload,
    tables: dict[str, Table],
    options: SampleOptions,
    work: limits.Work,
) -> _Prepared:
    """Empties `tables`, so that the body can be freed before the fit."""
    sent = tables["data"].values
    cleaning = options.missing != "error" or options.exclude or options.na_values
    upload.claim(sent.size * (32 if cleaning else 2) + 40 * sum(sent.shape))
    data = clean_data(tables["data"], options)
    clean = data.clean
    cost = work.cost(clean.values.shape, tables, upload.settings)
    upload.admit(cost)

    align = Alignment(clean.variables, data.sent, options)
    with blas_threads(cost.operations):
        truth = align.covariance(tables["truth"], "truth") if "truth" in tables else None
    rows: dict[str, Array] = {
        name: align.rows(tables[name], name) for name in ("points", "rhs") if name in tables
    }
    tables.clear()
    sample = prepare(
        clean.values,
        center=options.center,
        standardize=work.standardize,
        truth=truth,
        epsilon=data.epsilon,
    )
    notices = [*clean.notices, *align.notices, *diagnostics.looks_like_covariance(clean.values)]
    return _Prepared(sample, clean.samples, clean.variables, rows, notices, cost.operations)


def estimate(upload: Upload) -> Reply:
    with upload.timed("decode"):
        tables, options = read_upload(upload, EstimateOptions, ["data"], ["truth", "points", "rhs"])
    method = options.build()
    encoding = WRITABLE[options.format or negotiate(upload.accept, _OFFERED)]
    wanted = _wanted_outputs(options, encoding, tables)
    work = limits.Work(
        [method], outputs=wanted, as_text=encoding.is_text, standardize=options.standardize
    )
    with upload.timed("prepare"):
        prepared = _prepare(upload, tables, options, work)
    sample = prepared.sample
    with blas_threads(prepared.operations):
        with upload.timed("fit"):
            fitted = method.estimate(sample)
        with upload.timed("outputs"):
            figures, scaled_condition = diagnostics.figures(fitted.form, sample)
            notices = [*prepared.warnings(), *fitted.notices]
            notices += diagnostics.ill_conditioned(scaled_condition)
            summary = {"method": method.name, "parameters": fitted.parameters, **prepared.summary()}
            summary |= {"mean": sample.mean, "diagnostics": figures, "warnings": notices}
            if sample.population is not None:
                summary["losses"] = all_losses(fitted.form, sample.population)
            query = outputs.Query(fitted.form, sample.mean, scaled_condition, **prepared.rows)
            arrays = {name: outputs.compute(name, query) for name in wanted}
    metrics.ESTIMATES.labels(method.name).inc()
    with upload.timed("encode"):
        return _encode(encoding, summary, arrays)


def _wanted_outputs(
    options: EstimateOptions, encoding: Format, tables: dict[str, Table]
) -> list[str]:
    default = ["covariance", "precision"] if encoding.holds_many else ["covariance"]
    wanted = list(dict.fromkeys(default if options.outputs is None else options.outputs))
    if not encoding.holds_many and (len(wanted) != 1 or wanted == ["factors"]):
        raise NotAcceptableError(
            "one_output_only",
            f"The {encoding.name} format holds one array, but `outputs` is {listing(wanted)}. Ask "
            "for one output other than `factors`, or for format=npz or format=json.",
        )
    for name in wanted:
        if (needs := outputs.OUTPUTS[name].needs) and needs not in tables:
            raise UnusableError(
                "missing_array",
                f"`{name}` is computed for `{needs}`, which is absent. Send it beside `data`, in "
                "JSON, npz or a form.",
            )
    return wanted


def _encode(encoding: Format, summary: dict[str, Any], arrays: dict[str, Any]) -> Reply:
    assert encoding.write is not None
    result = Result(summary, arrays)
    codes = dict.fromkeys(notice.code for notice in summary["warnings"])
    headers = {"X-Widecov-Warnings": ",".join(codes), "Vary": "Accept"}
    if not encoding.holds_many:
        name, array = result.single()
        output = outputs.OUTPUTS[name]
        names = summary["variables"] if output.by_variable else None
        result = Result(summary, arrays, names, square=output.dense)
        headers["X-Widecov-Output"] = name
        headers["X-Widecov-Shape"] = ",".join(map(str, array.shape))
    return Reply(encoding.write(result), encoding.media_types[0], headers)


def loss(upload: Upload) -> Reply:
    negotiate(upload.accept, _JSON_ONLY)
    with upload.timed("decode"):
        tables, options = read_upload(upload, LossOptions, ["estimate", "truth"])
    p = max(size for table in tables.values() for size in table.values.shape)
    cost = limits.dense_matrices(p, upload.settings)
    upload.admit(replace(cost, memory=2 * cost.memory))
    with blas_threads(cost.operations), upload.timed("outputs"):
        variables = with_names(observations(tables["estimate"]), options.variables).variables
        align = Alignment(variables, variables, options)
        forms = [align.covariance(tables[name], name) for name in ("estimate", "truth")]
        reply = {"n_variables": forms[0].size, "losses": all_losses(*forms)}
    return Reply(json_format.write(Result({**reply, "warnings": align.notices}, {})))


def compare(upload: Upload) -> Reply:
    negotiate(upload.accept, _JSON_ONLY)
    with upload.timed("decode"):
        tables, options = read_upload(upload, CompareOptions, ["data"], ["truth"])
    runnable = [name for name, m in METHODS.items() if "truth" in tables or not m.needs_truth]
    choices = [
        choice
        if "standardize" in choice.model_fields_set
        else choice.model_copy(update={"standardize": options.standardize})
        for choice in options.methods or [MethodChoice(method=name) for name in runnable]
    ]
    entries = [(choice.build(), choice.standardize) for choice in choices]
    work = limits.Work([method for method, _ in entries], fits=FOLDS + 1)
    with upload.timed("prepare"):
        prepared = _prepare(upload, tables, options, work)
    with blas_threads(prepared.operations), upload.timed("fit"):
        standings = comparison.compare(entries, prepared.sample)
        summary = {**prepared.summary(), "warnings": prepared.warnings()}
    rows = [
        {"method": c.method, "label": c.label, "standardize": c.standardize, **asdict(standing)}
        for c, standing in zip(choices, standings, strict=True)
    ]
    rows.sort(key=lambda row: (bool(row["error"]), -(row["log_likelihood"] or 0)))
    ranked = [{"rank": None if row["error"] else i, **row} for i, row in enumerate(rows, 1)]
    return Reply(json_format.write(Result({**summary, "results": ranked}, {})))
