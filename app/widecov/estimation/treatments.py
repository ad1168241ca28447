"""Every treatment of the data, declared once.

A `Treatment` names its options, and knows its conflicts, its cost and the archive format that it
needs. One that learns nothing from the rows, such as a logarithm, is applied once, by its `clean`,
in the order of `TREATMENTS`. One that does, such as `robust`, must be repeated on each fold: it is
a field of `Recipe` and a later step of `to_sample`, in core/treatments/pipeline.py.

The defaults are the safe ones. Until a treatment says otherwise, a batch takes its problems one by
one, input=covariance refuses it, and memory is set aside for a copy of the data.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from widecov.core.estimators import METHODS
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments import imputation
from widecov.errors import UnusableError
from widecov.estimation import costs
from widecov.estimation.inputs import (
    covariance_matrix,
    covariates,
    missing_values,
    transforms,
    weighting,
)
from widecov.estimation.inputs.selection import Selection, numeric_markers
from widecov.estimation.options.requests import (
    CompareOptions,
    EstimateOptions,
    FitOptions,
    SampleOptions,
)
from widecov.estimation.warnings import about_data
from widecov.runtime.guard import Cost, Guard
from widecov.vocabulary.outputs import EACH_ERROR_BAR, ERROR_BARS

_FREE = Cost()


class Treatment:
    """A step, such as taking logs or weighting, applied to the data or estimate of any method."""

    options: ClassVar[tuple[str, ...]] = ()  # the options, and the arrays, that ask for it
    archive_format: ClassVar[int] = 1  # the oldest format of a stored upload that may ask for it
    stackable: ClassVar[bool] = False  # batch/stacked.py does the same, or steps aside by itself
    needs_rows: ClassVar[bool] = True  # so that input=covariance refuses it
    copies_data: ClassVar[bool] = True  # in `clean`

    def is_asked(self, options: SampleOptions) -> bool:
        """Tell, once one of its options is set, whether that value asks for this treatment."""
        return True

    def conflicts(self, options: SampleOptions, arrays: Collection[str]) -> Iterator[str]:
        """Yield, once one of its options is set, a message for each that cannot go with it."""
        return iter(())

    def why_no_p_values(self, options: SampleOptions) -> str | None:
        """Return why this treatment rules out the output `p_value`, or None if it does not."""
        return None

    def why_no_error_bars(self, options: SampleOptions, *, is_stored: bool) -> str | None:
        """Return why this treatment rules out the error bars, or None if it does not."""
        return None

    def cost(self, data: Dataset, options: SampleOptions) -> Cost:
        """Return the operations and memory that this treatment adds to making a Sample."""
        return _FREE

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Return the selected data with this treatment applied; by default, unchanged.

        It is called on any rows of samples, whether or not the options ask for the treatment.
        """
        return selection


class _Markers(Treatment):
    """Turns the values that stand for a gap into NaN, and warns of others that look like them."""

    options = ("na_values",)
    stackable, needs_rows = True, False

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Replace the values in `na_values` by NaN, and warn of likely markers and of <LOD."""
        data = missing_values.warn_of_non_detects(
            selection.data, selection.labelled, options.missing
        )
        selection = selection.with_data(missing_values.mark_missing(data, numeric_markers(options)))
        # Codes of groups leave the variables now, so that they are not taken for markers or levels.
        selection = selection.without_covariates(only=options.categorical)
        return selection.with_data(missing_values.warn_of_markers(selection.data))


class _Changes(Treatment):
    """Turns levels, such as prices, into returns or differences; numeric covariates too."""

    options = ("transform",)

    def is_asked(self, options: SampleOptions) -> bool:
        """Tell whether `transform` is returns, log_returns or differences."""
        return options.takes_changes

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Turn n rows of levels into n − 1 rows of changes, if `transform` asks for that."""
        if not options.takes_changes:
            return selection
        # Before a gap spreads to the next change, which has another row.
        may_be_treated = options.missing != "error" or options.min_values is not None
        if not may_be_treated:  # so that the refusal names an empty sample, and not only its cells
            missing_values.refuse_or_drop_empty_samples(
                selection.data, selection.labelled, "error", are_changes=False
            )
        missing_values.require_finite(selection.data, "data", allow_gaps=may_be_treated)
        return selection.with_data(transforms.changes_of(selection.data, options.transform))


class _FinalVariables(Treatment):
    """Takes the remaining covariates out of the variables, and warns of suspicious names."""

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Take the covariates out of the data, and warn of names like annotations or dates."""
        selection = selection.without_covariates()
        data = selection.data
        found = about_data.suspicious_names(data.samples, data.variables, "data")
        return selection.with_data(data.with_notices(*found))


class _Weights(Treatment):
    """Weighs the samples by the caller's weights and by their age."""

    options = ("half_life", "sample_weights")

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Decay the samples' weights by `half_life`, and drop samples of next to no weight."""
        data = selection.data
        if isinstance(options, CompareOptions) and options.ranks_half_lives:  # which decay later
            data = replace(data, times=np.arange(len(data.values)))
        return selection.with_data(weighting.apply_half_life(data, options.half_life))


class _EmptySamples(Treatment):
    """Refuses or drops the samples that have no value at all, such as a year not yet reported."""

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Drop the empty samples, or refuse them under missing=error."""
        data = missing_values.refuse_or_drop_empty_samples(
            selection.data, selection.labelled, options.missing, are_changes=options.takes_changes
        )
        return selection.with_data(data)


class _GapsInCovariates(Treatment):
    """Refuses or drops the samples that lack a covariate."""

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Drop the samples that lack a covariate under missing=drop_samples; else refuse them."""
        if not selection.columns:
            return selection
        drop = options.missing == "drop_samples"
        return selection.with_data(
            covariates.drop_incomplete_samples(selection.data, selection.columns, drop=drop)
        )


class _FewValues(Treatment):
    """Drops the variables that have too few values, such as stocks that have not yet listed."""

    options = ("min_values",)
    archive_format = 6

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Drop each variable with fewer than `min_values` values, if that is set."""
        if options.min_values is None:
            return selection
        return selection.with_data(
            missing_values.apply_min_values(selection.data, options.min_values)
        )


class _Gaps(Treatment):
    """Refuses missing values, or drops their samples or variables. `to_sample` fills any others."""

    options = ("missing",)
    stackable = True

    def cost(self, data: Dataset, options: SampleOptions) -> Cost:
        """Return the cost of imputing the missing values, which is zero unless missing=impute."""
        if not (options.missing == "impute" and data.has_gaps):
            return _FREE
        n, p = data.fitted_shape
        return Cost(imputation.operations(n, p), 8 * ((12 * n + 950) * p + 2**21))

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Refuse missing values, or drop their samples or variables, as `missing` says."""
        may_fill = options.transform != "clr"
        data = missing_values.refuse_or_drop_gaps(
            selection.data, options.missing, may_fill=may_fill
        )
        # No sample is dropped after this, so the weights that are left may turn out to be equal.
        if data.weights is not None or data.file_rows is not None:
            data = replace(data.with_weights(data.weights), file_rows=None)
        return selection.with_data(data)


class _Covariates(Treatment):
    """Encodes the covariates as regressors, whose effect `to_sample` removes."""

    options = ("covariates",)
    archive_format = 2

    def cost(self, data: Dataset, options: SampleOptions) -> Cost:
        """Return the cost of regressing the covariates out of the data, if there are any."""
        if data.covariates is None:
            return _FREE
        (n, p), k = data.fitted_shape, data.covariates.shape[1] + 1
        operations = 12.0 * n * k * (p + 4 * k + 200) + 2 * n * p * k * k * data.has_gaps
        return Cost(operations, 8 * ((2 * n + 2 * k) * p + 8 * n * k + 2**21))

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Attach the covariates to the data as regressors, with a factor as indicator columns."""
        if not selection.columns:
            return selection
        columns = covariates.in_listed_order(selection.columns, options.covariates)
        data, encoded = covariates.encode_regressors(
            selection.data, columns, options.categorical, guard
        )
        missing_values.require_enough_values(data, options.center)
        return replace(selection, data=data, covariates=encoded)


class _Logarithms(Treatment):
    """Takes logs or log-ratios. It comes late, so that ratios are among the variables that stay."""

    options = ("transform", "pseudocount")
    archive_format = 5

    def is_asked(self, options: SampleOptions) -> bool:
        """Tell whether `transform` is log or clr."""
        return options.logs is not None

    def conflicts(self, options: SampleOptions, arrays: Collection[str]) -> Iterator[str]:
        """Yield an error for a `pseudocount` with no log, and for what clr cannot go with."""
        if options.pseudocount and not options.logs:
            yield "`pseudocount` is added before a logarithm. Set transform=log or clr, or omit it."
        if options.transform != "clr":
            return
        if options.missing in ("mean", "impute"):
            yield (
                "transform=clr needs every part of a sample, so it takes no "
                f"missing={options.missing}. Use drop_samples or drop_variables, or transform=log."
            )
        for choice in options.methods or [] if isinstance(options, CompareOptions) else [options]:
            target = getattr(choice, "target", None)
            if target in ("single_index", "constant_correlation"):
                yield (
                    f"target={target} rests on how the sum of the variables moves, and "
                    "transform=clr makes that zero. Use target=diagonal, or transform=log."
                )

    def cost(self, data: Dataset, options: SampleOptions) -> Cost:
        """Return the cost of giving the log-ratios' zero sum a variance, where 2n > p."""
        n, p = data.fitted_shape
        # Giving the sum of log-ratios a variance takes about as long as `robust` does.
        return costs.robust_rescaling(n, p) if data.sums_to_zero and 2 * n > p else _FREE

    def clean(self, selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
        """Replace the data by their logs or centred log-ratios, if `transform` asks for that."""
        if not (logs := options.logs):
            return selection
        data, logs = logs.applied_to(selection.data, options.periods)
        return replace(selection, data=data, logs=logs)


class _Ddof(Treatment):
    """Allows for degrees of freedom that the data have lost, as residuals have."""

    options = ("ddof",)
    needs_rows = copies_data = False

    def cost(self, data: Dataset, options: SampleOptions) -> Cost:
        """Return the cost of allowing for `ddof` lost degrees of freedom, if it is set."""
        if options.ddof is None:
            return _FREE
        n, p = data.fitted_shape
        lost = min(options.ddof, n)
        operations = 8.0 * n * p * (min(n, p) + lost) + 2.0 * n * p * lost**2 * data.has_gaps
        operations += 48.0 * n * lost * (lost + 50)
        return Cost(operations, 8 * (4 * n * p + 7 * n * lost))


class _Robust(Treatment):
    """Caps outlying rows, and rescales every row to a common size."""

    options = ("robust",)
    copies_data = False

    def cost(self, data: Dataset, options: SampleOptions) -> Cost:
        """Return the cost of rescaling the rows to a common size, if `robust` is set."""
        return costs.robust_rescaling(*data.fitted_shape) if options.robust else _FREE


class _CentreAndScale(Treatment):
    """Removes each variable's mean, and divides it by its standard deviation."""

    options = ("center", "standardize")
    stackable, needs_rows, copies_data = True, False, False


class _CovarianceInput(Treatment):
    """Takes `data` as a sample covariance, and so refuses the treatments that need rows."""

    options = ("input", "n_samples")
    archive_format = 5
    needs_rows = copies_data = False

    def conflicts(self, options: SampleOptions, arrays: Collection[str]) -> Iterator[str]:
        """Yield an error for a stray or absent `n_samples`, and for whatever needs samples."""
        if options.input != "covariance":
            if options.n_samples is not None:
                yield (
                    "`n_samples` counts the rows behind input=covariance. Set that too, or omit it."
                )
            return
        if isinstance(options, CompareOptions):
            yield "A comparison holds rows out, and input=covariance has none. Send the samples."
        if options.n_samples is None:
            yield (
                "input=covariance needs `n_samples`, the number of rows that the matrix came from."
            )
        if options.ddof == 0 and options.center:
            yield (
                "A centred covariance has lost one degree of freedom, so input=covariance takes no "
                "ddof=0. If its divisor was n, multiply it by n / (n − 1)."
            )
        of_rows = [name for each in TREATMENTS if each.needs_rows for name in each.options]
        given = {*arrays, *options.changed()}
        for name in filter(given.__contains__, [*of_rows, "layout", "window", "by"]):
            yield (
                f"`{name}` concerns the rows, and input=covariance has none. Leave it out, or send "
                "the samples. These options need no rows: `standardize`, `center`, `ddof`, "
                "`periods`, `include`, `exclude` and `subset`."
            )
        if isinstance(options, FitOptions) and options.build().needs_rows:
            able = ", ".join(f"`{name}`" for name, each in METHODS.items() if not each().needs_rows)
            yield (
                f"With these parameters `{options.method}` needs the rows, and input=covariance "
                f"has none. These methods do not: {able}; `factor` with a `rank`, the banded "
                "methods with a `bandwidth`, `ledoit_wolf` with a `shrinkage`, and "
                "`graphical_lasso` with a `penalty` or select=ebic."
            )

    def why_no_p_values(self, options: SampleOptions) -> str | None:
        """Return, under input=covariance, that there are no samples to hold out; else None."""
        why = "and input=covariance has none. Ask for `mahalanobis`, or send the samples."
        return why if options.input == "covariance" else None

    def why_no_error_bars(self, options: SampleOptions, *, is_stored: bool) -> str | None:
        """Return, under input=covariance, that there are no samples to hold out; else None."""
        why = "and input=covariance has none. Send the samples."
        return why if options.input == "covariance" else None


class _Periods(Treatment):
    """Scales the estimate to a sum of several samples, after the fit: see `Fitted.summed_over`."""

    options = ("periods",)
    archive_format = 5
    stackable, needs_rows, copies_data = True, False, False

    def why_no_p_values(self, options: SampleOptions) -> str | None:
        """Return, unless `periods` is 1, that points are sums and not samples; else None."""
        why = "but under `periods` a point is a sum of many. Fit without `periods`."
        return why if options.periods != 1 else None

    def why_no_error_bars(self, options: SampleOptions, *, is_stored: bool) -> str | None:
        """Return, for a stored fit unless `periods` is 1, that it holds no rows out; else None.

        It has no `p_value` whose folds it could share, and would take many times as long.
        """
        why = (
            "and a stored fit under `periods` holds none out. Ask for it in an estimate, or fit "
            "without `periods` and multiply a portfolio's volatility by their square root."
        )
        return why if is_stored and options.periods != 1 else None


TREATMENTS: tuple[Treatment, ...] = (
    _Markers(),
    _Changes(),
    _FinalVariables(),
    _Weights(),
    _EmptySamples(),
    _GapsInCovariates(),
    _FewValues(),
    _Gaps(),
    _Covariates(),
    _Logarithms(),
    _Ddof(),
    _Robust(),
    _CentreAndScale(),
    _CovarianceInput(),
    _Periods(),
)


def refuse_conflicts(options: SampleOptions, arrays: Collection[str]) -> None:
    """Raise if some options, or the arrays with these names, cannot be honoured together."""
    for treatment in _with_options_set(options):
        for conflict in treatment.conflicts(options, arrays):
            raise UnusableError("invalid_option", conflict)
    outputs = set(options.outputs or ()) if isinstance(options, EstimateOptions) else set()
    if "p_value" in outputs and (cause := why_no_p_values(options)):
        raise UnusableError("invalid_option", cause)
    if outputs & {*ERROR_BARS} and (cause := why_no_error_bars(options, is_stored=False)):
        raise UnusableError("invalid_option", cause)


def why_no_p_values(options: SampleOptions) -> str | None:
    """Return the reason why the options rule out the output `p_value`, if they do."""
    for treatment in TREATMENTS:
        if why := treatment.why_no_p_values(options):
            return f"`p_value` ranks a point among single samples that were held out, {why}"
    return None


def why_no_error_bars(options: SampleOptions, *, is_stored: bool) -> str | None:
    """Return the reason why the options rule out `solution_sd` and `filled_sd`, if they do."""
    for treatment in TREATMENTS:
        if why := treatment.why_no_error_bars(options, is_stored=is_stored):
            return f"{EACH_ERROR_BAR} comes from samples that were held out, {why}"
    return None


def clean(selection: Selection, options: SampleOptions, guard: Guard) -> Selection:
    """Apply, in order, every treatment that learns nothing from the rows.

    A covariance has no rows to treat. It is replaced by a few that have its cross-products.
    """
    if options.input == "covariance":
        matrix = missing_values.mark_missing(selection.data, numeric_markers(options))
        return replace(selection, data=covariance_matrix.equivalent_rows(matrix, options, guard))
    for treatment in TREATMENTS:
        selection = treatment.clean(selection, options, guard)
    return selection


def asked_for(options: SampleOptions) -> list[Treatment]:
    """Return the treatments that the options ask for."""
    return [each for each in _with_options_set(options) if each.is_asked(options)]


def _with_options_set(options: SampleOptions) -> list[Treatment]:
    """Return the treatments of which some option is not at its default."""
    changed = options.changed() - {"method"}
    return [each for each in TREATMENTS if not changed.isdisjoint(each.options)] if changed else []


def may_copy_data(options: SampleOptions) -> bool:
    """Tell whether selecting and cleaning the data may copy them."""
    is_cut = bool(options.include or options.exclude)
    return is_cut or any(each.copies_data for each in asked_for(options))


def cost(data: Dataset, options: SampleOptions) -> Cost:
    """Return the cost of cleaning the data and of making a Sample of them."""
    copies = may_copy_data(options) + 3 * (data.parts - 1)
    each = (treatment.cost(data, options) for treatment in TREATMENTS)
    return sum(each, Cost(memory=data.values.nbytes * copies))


def handling(data: Dataset, options: SampleOptions) -> float:
    """Return the operations besides arithmetic of one fit: a step, and one for each treatment."""
    steps = 1 + sum(1 for _ in asked_for(options)) + (data.covariates is not None)
    return steps * costs.handling(*data.fitted_shape)
