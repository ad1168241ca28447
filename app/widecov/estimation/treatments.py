"""Options that cannot be honoured together. None is ever passed over in silence."""

from collections.abc import Collection, Iterator

from widecov.core.estimators import METHODS
from widecov.errors import UnusableError
from widecov.estimation.options.requests import (
    BatchOptions,
    CompareOptions,
    EstimateOptions,
    FitOptions,
    SampleOptions,
)

_OF_ROWS = ("transform", "missing", "robust", "half_life", "sample_weights", "covariates", "layout")
_WITHOUT_ROWS = (
    "These methods do not: {}; `factor` with a `rank`, the banded methods with a `bandwidth`, and "
    "`graphical_lasso` with a `penalty` or select=ebic."
)


def check(options: SampleOptions, arrays: Collection[str]) -> None:
    for conflict in _conflicts(options, arrays):
        raise UnusableError("invalid_option", conflict)


def against_p_values(options: SampleOptions) -> str | None:
    why = "`p_value` ranks a point among single samples that were held out, "
    if options.input == "covariance":
        return f"{why}and input=covariance has none. Ask for `mahalanobis`, or send the samples."
    if options.periods != 1:
        return f"{why}but under `periods` a point is a sum of many. Fit without `periods`."
    return None


def _conflicts(options: SampleOptions, arrays: Collection[str]) -> Iterator[str]:
    if options.pseudocount and not options.logs:
        yield "`pseudocount` is added before a logarithm. Set transform=log or clr, or omit it."
    if options.transform == "clr" and options.missing in ("mean", "impute"):
        yield (
            f"transform=clr needs every part of a sample, so it takes no missing={options.missing}."
            " Use drop_samples or drop_variables, or transform=log."
        )
    chosen = options.methods or [] if isinstance(options, CompareOptions) else [options]
    for target in (getattr(each, "target", None) for each in chosen):
        if options.transform == "clr" and target in ("single_index", "constant_correlation"):
            yield (
                f"target={target} rests on how the sum of the variables moves, and transform=clr "
                "makes that zero. Use target=diagonal, or transform=log."
            )
    if options.input == "covariance":
        yield from _of_a_covariance(options, arrays)
    elif options.n_samples is not None:
        yield "`n_samples` counts the rows behind input=covariance. Set that too, or omit it."
    asks = isinstance(options, EstimateOptions) and "p_value" in (options.outputs or ())
    if asks and (cause := against_p_values(options)):
        yield cause


def _of_a_covariance(options: SampleOptions, arrays: Collection[str]) -> Iterator[str]:
    if isinstance(options, CompareOptions):
        yield "A comparison holds rows out, and input=covariance has none. Send the samples."
    if options.n_samples is None:
        yield "input=covariance needs `n_samples`, the number of rows that the matrix came from."
    if options.ddof == 0 and options.center:
        yield (
            "A centred covariance has lost one degree of freedom, so input=covariance takes no "
            "ddof=0. If its divisor was n, multiply it by n / (n − 1)."
        )
    fields = type(options).model_fields
    for name in _OF_ROWS + ("window", "by") * isinstance(options, BatchOptions):
        if name in arrays or getattr(options, name) not in (fields[name].default, False):
            yield (
                f"`{name}` concerns the rows, and input=covariance has none. Leave it out, or send "
                "the samples. These options need no rows: `standardize`, `center`, `ddof`, "
                "`periods`, `include`, `exclude` and `subset`."
            )
    if isinstance(options, FitOptions) and options.build().needs_rows:
        able = ", ".join(f"`{name}`" for name, each in METHODS.items() if not each().needs_rows)
        yield (
            f"With these parameters `{options.method}` needs the rows, and input=covariance has "
            f"none. {_WITHOUT_ROWS.format(able)}"
        )
