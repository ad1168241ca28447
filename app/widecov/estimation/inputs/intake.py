"""From tables to the sample that every method starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample
from widecov.errors import Notice
from widecov.estimation import costs
from widecov.estimation.inputs.alignment import Alignment, Rows, Variables
from widecov.estimation.inputs.table_to_dataset import Data, clean_data, numeric_markers
from widecov.estimation.options.requests import SampleOptions
from widecov.estimation.warnings import about_data
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table


@dataclass(frozen=True)
class Prepared:
    samples: Axis
    variables: Variables
    rows: Rows  # matched before the fit, so that a mistake in them costs no wait
    facts: dict[str, Any]
    notices: list[Notice]
    operations: float

    def summary(self, sample: Sample) -> dict[str, Any]:
        """Call after the fit, whose factorisation gives the rank for nothing."""
        found = about_data.sample_notices(sample, self.samples, self.variables.kept)
        return {**self.facts, "warnings": self.notices + found}


def prepare_tables(
    tables: dict[str, Table], options: SampleOptions, guard: Guard, cost_for: Callable[[Data], Cost]
) -> tuple[Dataset, Prepared]:
    """`cost_for` gives all the work to follow. Empties `tables`, so that they can be freed."""
    with guard.stage("prepare"):
        sent = tables["data"].values
        guard.claim(sent.size * (32 if options.copies_the_data else 2) + 40 * sum(sent.shape))
        data = clean_data(tables, options)
        clean = data.clean
        cost = cost_for(data) + costs.holding(tables) + costs.treating(data, options)
        guard.admit(cost)

        variables = Variables(clean.variables, data.sent, numeric_markers(options))
        for_truth, for_rows = Alignment(variables), Alignment(variables)
        rows = for_rows.rows(tables)
        with blas_threads(cost.operations):
            truth = for_truth.covariance(tables["truth"], "truth") if "truth" in tables else None
            tables.clear()
            dataset = Dataset(
                clean.values, options.center, data.weights, data.has_gaps, data.epsilon, truth
            )
            if options.ddof is not None:
                # Mixing would spread a wild sample over the rest, and later ones over earlier ones.
                apart = options.robust or getattr(options, "validation", None) == "forward"
                dataset = dataset.having_lost(options.ddof, may_mix=not apart)
        notices = [*clean.notices, *for_truth.notices]
        notices += about_data.looks_like_covariance(clean.values)
        notices += about_data.looks_like_levels(clean.values, options.transform)
    n, p = clean.values.shape
    facts = {"n_samples": n, "n_variables": p, "variables": clean.variables.names}
    facts |= {"standardize": options.standardize, "robust": bool(options.robust)}
    facts |= {"transform": options.transform, "effective_samples": data.effective_samples}
    samples = (
        clean.samples.only(np.arange(n) >= n - len(dataset.values))
        if options.ddof
        else clean.samples
    )
    return dataset, Prepared(samples, variables, rows, facts, notices, cost.operations)
