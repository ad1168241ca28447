"""What every fit and comparison starts with: a Dataset, its cost admitted, and arrays matched."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample
from widecov.core.treatments.pipeline import design_of
from widecov.core.treatments.regression import Design
from widecov.estimation import costs
from widecov.estimation.inputs import complex_data
from widecov.estimation.inputs.alignment import Alignment, Rows, Variables
from widecov.estimation.inputs.selection import Selection, numeric_markers, select_data, to_dataset
from widecov.estimation.options.requests import CompareOptions, SampleOptions
from widecov.estimation.warnings import about_data, about_rows
from widecov.estimation.warnings.about_dependence import DependenceCheck
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads
from widecov.tables.table import Table
from widecov.vocabulary.warnings import Notice


@dataclass(frozen=True)
class Prospect:
    """What is known when the cost of the work is settled."""

    data: Dataset
    variables: Variables
    rows: Rows
    held: Cost  # of the tables, and of treating the data


@dataclass(frozen=True)
class Intake:
    variables: Variables
    rows: Rows  # matched before the fit, so that a mistake in them costs no wait
    facts: dict[str, Any]
    notices: list[Notice]
    operations: float
    degrees: int  # of freedom, as the caller takes the data to have

    def summary(self, sample: Sample, dependence_check: DependenceCheck) -> dict[str, Any]:
        """Call after the fit, whose factorisation gives the rank for nothing."""
        found = about_data.sample_notices(sample, self.variables.kept, self.degrees)
        return {**self.facts, "warnings": self.notices + found + dependence_check.notices(sample)}


def take_in(
    tables: dict[str, Table],
    options: SampleOptions,
    guard: Guard,
    cost_for: Callable[[Prospect], Cost],
    *,
    whole_points: bool = False,
    selection: Selection | None = None,
) -> tuple[Dataset, Intake]:
    """`cost_for` gives all the work to follow. Empties `tables`, so that they can be freed.

    A problem of a batch comes as a `selection`, whose numbers are also `tables["data"]`.
    """
    with guard.stage("prepare"):
        (n, p), parts = tables["data"].values.shape, 1 + tables["data"].is_complex
        guard.claim(n * p * (32 if options.copies_the_data else 2) * parts + 40 * (n + p))
        selection = selection or select_data(tables, options)
        data, covariates = to_dataset(selection, options, guard)
        # Last, so that ratios are among the variables that stay.
        data, logs = options.logs.taken(data, options.periods) if options.logs else (data, None)
        is_complex, markers = data.values.dtype.kind == "c", numeric_markers(options)
        variables = Variables(data.variables, selection.sent, markers, covariates, is_complex, logs)
        del selection
        if not data.stands_for:
            data = data.noting(*about_data.looks_like_covariance(data.values))
        if is_complex:
            guard.claim(40 * data.values.size)
            data = complex_data.in_parts(data)
        if is_counted := costs.matter(guard):
            guard.claim(costs.aligning(tables, variables.regressors).memory)
        for_truth, rows = (
            Alignment(variables),
            Alignment(variables).rows(tables, whole=whole_points),
        )
        held = Cost()
        if is_counted:
            held = costs.holding(tables) + costs.treating(data, options)
            held += costs.point_regressors(tables, variables.regressors)
        guard.admit(cost := held + cost_for(Prospect(data, variables, rows, held)))

        if "truth" in tables:
            with blas_threads(cost.operations):
                data = replace(
                    data, covariances={"truth": for_truth.covariance(tables["truth"], "truth")}
                )
        tables.clear()
        design = design_of(data, options.center)
        notices = [*data.notices, *for_truth.notices, *_doubts(data, design, options)]
        regressors = design.rank
    n, p = options.n_samples or len(data.values), len(variables.kept.numbers)
    facts: dict[str, Any] = {"n_samples": n, "n_variables": p, "variables": variables.kept.names}
    facts |= {"complex": True} if is_complex else {}
    effective = float(n) if data.weights is None else data.effective_samples
    facts |= {**options.facts, "effective_samples": effective}
    degrees = n - max(regressors, options.ddof or 0)
    return data, Intake(variables, rows, facts, notices, cost.operations, degrees)


def _doubts(data: Dataset, design: Design, options: SampleOptions) -> list[Notice]:
    if data.stands_for:
        return []
    # A comparison scores wild rows too, and a regression has spread them over all its residuals.
    tamed = (
        bool(options.robust) and not isinstance(options, CompareOptions) and (options.ddof or 0) < 2
    )
    return [
        *(about_data.not_circular(data.values, options.center) if data.parts == 2 else ()),
        *(() if options.takes_changes else about_data.looks_like_levels(data.values, design)),
        *([about_data.LOG_RATIOS] if data.sums_to_zero else ()),
        *about_data.few_values(data, design),
        *about_rows.stale_variables(data, options.transform),
        *about_rows.wild_samples(data, design, tamed=tamed),
    ]
