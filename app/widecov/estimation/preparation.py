"""From tables to the sample that every method starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from widecov.core.sample import Sample, prepare
from widecov.errors import Notice
from widecov.estimation import costs, diagnostics
from widecov.estimation.alignment import Alignment, Rows, Variables
from widecov.estimation.cleaning import clean_data, numeric_markers
from widecov.estimation.options import SampleOptions
from widecov.guard import Cost, Guard
from widecov.tables.naming import Axis
from widecov.tables.table import Table
from widecov.threads import blas_threads


@dataclass(frozen=True)
class Prepared:
    sample: Sample
    samples: Axis
    variables: Variables
    rows: Rows  # matched before the fit, so that a mistake in them costs no wait
    notices: list[Notice]
    operations: float

    def summary(self) -> dict[str, Any]:
        """Call after the fit, whose factorisation gives the rank for nothing."""
        kept = self.variables.kept
        return {
            "n_samples": self.sample.n,
            "n_variables": self.sample.p,
            "variables": kept.names,
            "warnings": self.notices + diagnostics.sample_notices(self.sample, self.samples, kept),
        }


def prepare_tables(
    tables: dict[str, Table],
    options: SampleOptions,
    guard: Guard,
    *,
    cost_for: Callable[[int, int], Cost],
    standardize: bool = False,
) -> Prepared:
    """`cost_for(n, p)` is all the work to follow. Empties `tables`, so that they can be freed."""
    with guard.stage("prepare"):
        sent = tables["data"].values
        cleaning = options.missing != "error" or options.exclude or options.na_values
        guard.claim(sent.size * (32 if cleaning else 2) + 40 * sum(sent.shape))
        data = clean_data(tables["data"], options)
        clean = data.clean
        cost = cost_for(*clean.values.shape) + costs.holding(tables)
        guard.admit(cost)

        variables = Variables(clean.variables, data.sent)
        for_truth, for_rows = (Alignment(variables, numeric_markers(options)) for _ in range(2))
        truth = None
        if "truth" in tables:
            with blas_threads(cost.operations):
                truth = for_truth.covariance(tables["truth"], "truth")
        rows = for_rows.rows(tables)
        tables.clear()
        sample = prepare(
            clean.values,
            center=options.center,
            standardize=standardize,
            truth=truth,
            epsilon=data.epsilon,
        )
        notices = [*clean.notices, *for_truth.notices]
        notices += diagnostics.looks_like_covariance(clean.values)
    return Prepared(sample, clean.samples, variables, rows, notices, cost.operations)
