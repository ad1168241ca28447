"""The first step of a fit or a comparison: from a request's tables to a Dataset.

`prepare` does only what is quick, so that the work can be priced, and refused, before it begins.
`examine` does the rest once the price has been admitted.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.number_fields import field_of
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.sample import Sample
from widecov.core.treatments.pipeline import design_of
from widecov.core.treatments.regression import Design
from widecov.core.treatments.series import serial_correlation
from widecov.estimation import costs, treatments
from widecov.estimation.inputs import complex_data
from widecov.estimation.inputs.alignment import Alignment, Rows, Variables
from widecov.estimation.inputs.knowledge import read_knowledge
from widecov.estimation.inputs.selection import Selection, numeric_markers, select_data
from widecov.estimation.options.requests import CompareOptions, SampleOptions
from widecov.estimation.outputs import effects
from widecov.estimation.warnings import about_data, about_rows, about_series
from widecov.estimation.warnings.about_dependence import DependenceCheck
from widecov.runtime.guard import UNGUARDED, Cost, Guard
from widecov.runtime.threads import blas_threads, is_on_one_thread
from widecov.tables.table import Table
from widecov.vocabulary.arrays import COVARIANCE_ARRAYS, KNOWLEDGE_ARRAYS
from widecov.vocabulary.warnings import Notice


@dataclass
class Prepared:
    """A request's cleaned data, with its other arrays. Nothing has been learnt from them yet.

    This object is the only owner of the data, so `release_data` frees them.
    """

    data: Dataset
    options: SampleOptions
    variables: Variables
    rows: Rows  # matched before the fit, so that a mistake in them costs no wait
    covariance_tables: dict[str, Table]  # such as `truth`, until `examine` has factorised them
    knowledge_tables: dict[str, Table]  # such as `prior`, until `examine` has checked them
    # The cost of holding the tables and treating the data. None if nothing depends on any cost.
    base_cost: Cost | None

    def release_data(self) -> None:
        """Let go of the data, so that their memory is free for the fit."""
        del self.data


def prepare(
    tables: dict[str, Table],
    options: SampleOptions,
    guard: Guard,
    *,
    whole_points: bool = False,
    selection: Selection | None = None,
) -> Prepared:
    """Clean a request's `data` into a Dataset, and match `points` and `rhs` to its variables.

    It takes the tables over, and leaves `tables` empty. With `whole_points`, a gap in `points` is
    refused. A problem of a batch comes with its `selection` made, and its conflicts refused.
    """
    (n, p), parts = tables["data"].values.shape, field_of(tables["data"].values).parts
    guard.claim(n * p * (32 if treatments.may_copy_data(options) else 2) * parts + 40 * (n + p))
    if selection is None:
        treatments.refuse_conflicts(options, tables)
        selection = select_data(tables, options)
    selection = treatments.clean(selection, options, guard)
    data, variables = selection.data, Variables.of(selection, numeric_markers(options))
    del selection  # or it would keep complex data alive beside their parts
    if not data.summarised_count:
        data = data.with_notices(*about_data.looks_like_covariance(data.values))
    data = complex_data.split_into_parts(data, guard)

    base_cost = None
    if costs_matter(guard):
        guard.claim(costs.aligning(tables, variables.regressors).memory)
        base_cost = costs.holding(tables) + treatments.cost(data, options)
        base_cost += costs.point_regressors(tables, variables.regressors)
        base_cost += costs.knowing(tables, data.fitted_shape[1])
    rows = Alignment(variables).rows(tables, whole=whole_points)
    known = {name: tables.pop(name) for name in KNOWLEDGE_ARRAYS if name in tables}
    covariances = {name: tables[name] for name in COVARIANCE_ARRAYS if name in tables}
    tables.clear()
    return Prepared(data, options, variables, rows, covariances, known, base_cost)


def costs_matter(guard: Guard) -> bool:
    """Tell whether costs must be estimated, for a guard's limits or to choose a thread count."""
    return guard is not UNGUARDED or not is_on_one_thread()


@dataclass(frozen=True)
class DataReport:
    """The fields and warnings of a reply that describe the data, whichever method is fitted."""

    variables: Variables
    fields: dict[str, Any]
    notices: list[Notice]
    degrees: int  # of freedom, as the caller takes the data to have
    periods: float
    confounded: NDArray[np.bool_] | None  # which rows of `effects` the samples cannot tell apart
    knowledge: tuple[str, ...]  # the names of the arrays of it that were sent

    def reply_fields(
        self,
        sample: Sample,
        dependence_check: DependenceCheck,
        parameters: Mapping[str, Any] | None,
    ) -> dict[str, Any]:
        """Return the reply's fields on the data, adding warnings of low rank or dependent rows.

        Call it after the fit, whose factorisation gives the rank for nothing, and whose
        `parameters` say whether it has allowed for a series.
        """
        found = about_data.sample_notices(sample, self.variables.kept, self.degrees)
        found += dependence_check.notices(sample)
        found += about_series.notices(serial_correlation(sample), self.periods, parameters)
        return {**self.fields, "warnings": self.notices + found}


def examine(prepared: Prepared, admitted: Cost) -> DataReport:
    """Put any `truth` and knowledge of the variables into `prepared`, and report on the data.

    The report holds their counts and warnings. Both steps can take long, and so come after the cost
    of the whole work has been `admitted`.
    """
    options, variables = prepared.options, prepared.variables
    alignment = Alignment(variables)
    if tables := prepared.covariance_tables:
        with blas_threads(admitted.operations):
            forms = {name: alignment.covariance(tables.pop(name), name) for name in list(tables)}
        prepared.data = replace(prepared.data, covariances=forms)
    if tables := prepared.knowledge_tables:
        with blas_threads(admitted.operations):
            knowledge, about_them = read_knowledge(tables, variables, options.categorical)
        prepared.data = replace(prepared.data, knowledge=knowledge).with_notices(*about_them)
        tables.clear()
    data = prepared.data
    design = design_of(data, options.center)
    notices = [*data.notices, *alignment.notices, *_warnings_about_rows(data, design, options)]
    n = options.n_samples or len(data.values)
    fields = {
        "n_samples": n,
        "n_variables": len(variables.kept.numbers),
        "variables": variables.kept.names,
        **variables.field.reply_fields,
        **options.applied_options,
        "effective_samples": float(n) if data.weights is None else data.effective_samples,
    }
    degrees = n - max(design.rank, options.ddof or 0)
    confounded = effects.confounded(variables.covariates, design) if variables.covariates else None
    return DataReport(
        variables, fields, notices, degrees, options.periods, confounded, data.knowledge.names
    )


def _warnings_about_rows(data: Dataset, design: Design, options: SampleOptions) -> list[Notice]:
    """Warn of samples that look like prices, have outlying rows or stale values, and the like."""
    if data.summarised_count:  # a covariance was sent, and these rows are made up
        return []
    # A comparison scores outlying rows too, and a regression has spread them over its residuals.
    are_capped = (
        bool(options.robust) and not isinstance(options, CompareOptions) and (options.ddof or 0) < 2
    )
    return [
        *complex_data.not_circular(data, options.center),
        *(() if options.takes_changes else about_data.looks_like_levels(data.values, design)),
        *([about_data.LOG_RATIOS] if data.sums_to_zero else ()),
        *about_data.few_values(data, design, options.recipe.fill),
        *about_rows.stale_variables(data, options.transform),
        *about_rows.outlying_rows(data, design, are_capped=are_capped),
    ]
