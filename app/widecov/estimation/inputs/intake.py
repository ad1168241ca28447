"""What every fit and comparison starts with: a Dataset, its cost admitted, and arrays matched."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample
from widecov.estimation import costs
from widecov.estimation.inputs.alignment import Alignment, Rows, Variables
from widecov.estimation.inputs.table_to_dataset import numeric_markers, to_dataset
from widecov.estimation.options.requests import SampleOptions
from widecov.estimation.warnings import about_data
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.warnings import Notice


@dataclass(frozen=True)
class Intake:
    samples: Axis
    variables: Variables
    rows: Rows  # matched before the fit, so that a mistake in them costs no wait
    facts: dict[str, Any]
    notices: list[Notice]
    operations: float

    def summary(self, sample: Sample) -> dict[str, Any]:
        """Call after the fit, whose factorisation gives the rank for nothing."""
        samples = self.samples.only(np.arange(-sample.n, 0))
        found = about_data.sample_notices(sample, samples, self.variables.kept)
        return {**self.facts, "warnings": self.notices + found}


def take_in(
    tables: dict[str, Table],
    options: SampleOptions,
    guard: Guard,
    cost_for: Callable[[Dataset], Cost],
) -> tuple[Dataset, Intake]:
    """`cost_for` gives all the work to follow. Empties `tables`, so that they can be freed."""
    with guard.stage("prepare"):
        n, p = tables["data"].values.shape
        guard.claim(n * p * (32 if options.copies_the_data else 2) + 40 * (n + p))
        data, sent = to_dataset(tables, options)
        cost = cost_for(data) + costs.holding(tables) + costs.treating(data, options)
        guard.admit(cost)

        variables = Variables(data.variables, sent, numeric_markers(options))
        for_truth, for_rows = Alignment(variables), Alignment(variables)
        rows = for_rows.rows(tables)
        if "truth" in tables:
            with blas_threads(cost.operations):
                data = replace(data, truth=for_truth.covariance(tables["truth"], "truth"))
        tables.clear()
        notices = [*data.notices, *for_truth.notices]
        notices += about_data.looks_like_covariance(data.values)
        notices += about_data.looks_like_levels(data.values, options.transform)
    n, p = data.values.shape
    facts = {"n_samples": n, "n_variables": p, "variables": data.variables.names}
    facts |= {"standardize": options.standardize, "robust": bool(options.robust)}
    facts |= {"transform": options.transform, "effective_samples": data.effective_samples}
    return data, Intake(data.samples, variables, rows, facts, notices, cost.operations)
