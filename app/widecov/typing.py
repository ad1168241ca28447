"""The types of the calls' options, and of the dicts in their results.

    from widecov.typing import EstimateOptions

    options: EstimateOptions = {"method": "blend", "half_life": 60}
    widecov.estimate(returns, **options)

`make openapi` writes this file from the service's own declarations, so change those instead.
"""

# fmt: off
# ruff: noqa: E501

from collections.abc import Iterable
from typing import Annotated, Any, Literal, NamedTuple, NotRequired, Required, TypedDict

__all__ = ["BatchOptions", "CompareOptions", "Diagnostics", "EstimateOptions", "FitOptions", "Item", "ItemError", "Losses", "MethodChoice", "MethodName", "Names", "Notice", "OutputName", "PlotOptions", "Standing", "UseOptions", "WarningCode"]


class _About(NamedTuple):
    """An option's default and description, which `help` shows."""

    default: Any
    description: str


Names = str | float | Iterable[Any]
"""One name or number, several in a list, or several in one text with commas between them."""
MethodName = Literal["cholesky", "blend", "auto", "spectral", "cross_validated", "factor", "ledoit_wolf", "oas", "nonlinear_shrinkage", "qis", "banded_precision", "banded_covariance", "graphical_lasso", "oracle", "fsopt"]
OutputName = Literal["covariance", "precision", "correlation", "partial_correlation", "variances", "eigenvalues", "factors", "mahalanobis", "log_likelihood", "solution", "p_value", "whitened", "filled", "product", "links", "components", "solution_sd", "filled_sd", "draws", "effects"]
WarningCode = Literal["rank_deficient", "constant_variables", "near_duplicate_samples", "linked_samples", "serial_correlation", "wild_samples", "wild_cells", "stale_variables", "suspected_factor", "ill_conditioned", "not_circular", "looks_like_covariance", "looks_like_levels", "looks_like_residuals", "unordered_dates", "newest_first", "not_detected", "missing_values", "gaps_in_points", "training_points", "rough_p_values", "rough_error_bars", "confounded_covariates", "few_values", "runs_low", "correlations_dropped", "rare_variables", "shrinkage_saturated", "shrinkage_replaced", "fixed_sum", "mixed_units", "blend_replaced", "members_left_out", "not_converged", "no_edges", "many_edges", "weakened_edges", "large_pseudocount", "log_ratios", "points_as_sums", "unused_knowledge", "unused_arrays", "unknown_mean", "rounded_covariance", "methods_left_out", "problems_failed", "problems_warned", "ignored_columns", "ignored_rows", "ignored_sheets", "ignored_tables", "assumed_index", "assumed_header", "assumed_annotation", "suspected_index", "suspected_header", "suspected_correlations", "suspected_annotation", "suspected_missing_marker", "matched_by_position", "dates_as_variables", "samples_in_columns", "pivoted", "aligned_dates", "differing_dates", "dates_as_samples", "abbreviated_numbers", "marked_numbers", "unread_numbers", "assumed_encoding"]


class _Method(TypedDict, total=False):
    """The options that choose the method."""

    method: Annotated[MethodName | None, _About('cholesky', 'The estimator; `blend` suits most real data. `GET /v1/methods` lists all.')]
    """The estimator; `blend` suits most real data. `GET /v1/methods` lists all. Default: 'cholesky'."""


class _Tuning(TypedDict, total=False):
    """The options that tune one method."""

    loss: Annotated[Literal["stein", "frobenius"] | None, _About(None, 'The loss that `spectral` minimises. For spectral.')]
    """The loss that `spectral` minimises. For spectral."""
    rank: Annotated[int | None, _About(None, 'How many factors; below the rank of the data. Cross-validated when absent. For factor.')]
    """How many factors; below the rank of the data. Cross-validated when absent. For factor."""
    target: Annotated[Literal["identity", "diagonal", "constant_correlation", "single_index"] | None, _About(None, 'What the sample covariance is shrunk toward. For ledoit_wolf.')]
    """What the sample covariance is shrunk toward. For ledoit_wolf."""
    shrinkage: Annotated[float | None, _About(None, "The target's share of the estimate. By the formula when absent. For ledoit_wolf.")]
    """The target's share of the estimate. By the formula when absent. For ledoit_wolf."""
    bandwidth: Annotated[int | None, _About(None, 'How many earlier variables each one is regressed on; below the degrees of freedom. Cross-validated when absent. For banded_precision, banded_covariance.')]
    """How many earlier variables each one is regressed on; below the degrees of freedom. Cross-validated when absent. For banded_precision, banded_covariance."""
    penalty: Annotated[float | None, _About(None, "On the precision's entries off the diagonal, in units of correlation; more gives more zeros. Chosen by `select` when absent. For graphical_lasso.")]
    """On the precision's entries off the diagonal, in units of correlation; more gives more zeros. Chosen by `select` when absent. For graphical_lasso."""
    select: Annotated[Literal["folds", "ebic"] | None, _About(None, 'How the penalty is chosen: by cross-validation, which predicts better, or by the extended BIC, which gives fewer false edges. For graphical_lasso.')]
    """How the penalty is chosen: by cross-validation, which predicts better, or by the extended BIC, which gives fewer false edges. For graphical_lasso."""
    gamma: Annotated[float | None, _About(None, 'Of select=ebic; more gives fewer edges, and 0 is the plain BIC. For graphical_lasso.')]
    """Of select=ebic; more gives fewer edges, and 0 is the plain BIC. For graphical_lasso."""
    standardize: Annotated[bool | None, _About(False, 'Divide each variable by its standard deviation, estimate, scale back.')]
    """Divide each variable by its standard deviation, estimate, scale back. Default: False."""
    robust: Annotated[bool | None, _About(None, 'Even out heavy tails, by dividing each sample by its own size.')]
    """Even out heavy tails, by dividing each sample by its own size."""


class _Outputs(TypedDict, total=False):
    """The options that choose the outputs."""

    outputs: Annotated[OutputName | Iterable[OutputName] | str | None, _About(None, 'What to compute. When absent, `covariance` and `precision`; or `covariance` alone for a format that holds one array.')]
    """What to compute. When absent, `covariance` and `precision`; or `covariance` alone for a format that holds one array."""


class _Use(TypedDict, total=False):
    """The options that shape the outputs."""

    subset: Annotated[Names | None, _About(None, 'The variables that the outputs are cut to, in this order: names, patterns, or numbers from 1. The fit still uses all.')]
    """The variables that the outputs are cut to, in this order: names, patterns, or numbers from 1. The fit still uses all."""
    top: Annotated[int | None, _About(None, 'How many `links` (100 when absent) or `components` (10).')]
    """How many `links` (100 when absent) or `components` (10)."""
    count: Annotated[int | None, _About(None, 'How many `draws`; 100 when absent.')]
    """How many `draws`; 100 when absent."""
    seed: Annotated[int | None, _About(None, 'The same seed gives the same `draws`; 0 when absent.')]
    """The same seed gives the same `draws`; 0 when absent."""
    point_covariates: Annotated[Any, _About(None, 'The covariates of `points`, unless they are among its columns.')]
    """The covariates of `points`, unless they are among its columns."""


class _Batch(TypedDict, total=False):
    """The options that cut a batch into problems."""

    window: Annotated[int | None, _About(None, 'Each run of this many samples, oldest first, is a problem.')]
    """Each run of this many samples, oldest first, is a problem."""
    step: Annotated[int | None, _About(None, "The samples from one window's start to the next; 1 when absent.")]
    """The samples from one window's start to the next; 1 when absent."""
    by: Annotated[str | int | None, _About(None, 'The column of `data`, by name or number, whose labels group the samples.')]
    """The column of `data`, by name or number, whose labels group the samples."""


class _Comparison(TypedDict, total=False):
    """The options that apply to all the compared methods."""

    standardize: Annotated[bool | None, _About(False, 'Divide each variable by its standard deviation, for the methods that do not say so themselves.')]
    """Divide each variable by its standard deviation, for the methods that do not say so themselves. Default: False."""
    robust: Annotated[bool | None, _About(None, 'Even out heavy tails, for the methods that do not say so themselves.')]
    """Even out heavy tails, for the methods that do not say so themselves."""
    validation: Annotated[Literal["folds", "forward"] | None, _About('folds', '`forward` scores each block of rows by a fit on earlier rows alone.')]
    """`forward` scores each block of rows by a fit on earlier rows alone. Default: 'folds'."""


class _Samples(TypedDict, total=False):
    """The options that choose and treat the data."""

    variables: Annotated[Names | None, _About(None, 'A name for each variable.')]
    """A name for each variable."""
    center: Annotated[bool | None, _About(True, 'Remove the mean; false if it is known to be zero.')]
    """Remove the mean; false if it is known to be zero. Default: True."""
    layout: Annotated[Literal["samples_by_variables", "variables_by_samples"] | None, _About('samples_by_variables', 'Whether the rows of `data` are samples or variables.')]
    """Whether the rows of `data` are samples or variables. Default: 'samples_by_variables'."""
    missing: Annotated[Literal["error", "drop_samples", "drop_variables", "mean", "impute"] | None, _About('error', 'What to do about gaps in `data`.')]
    """What to do about gaps in `data`. Default: 'error'."""
    min_values: Annotated[int | None, _About(None, 'A variable with fewer values than this is dropped, before `missing` treats the others.')]
    """A variable with fewer values than this is dropped, before `missing` treats the others."""
    include: Annotated[Names | None, _About(None, 'The only columns to use: names, numbers from 1, or patterns with * and ?.')]
    """The only columns to use: names, numbers from 1, or patterns with * and ?."""
    exclude: Annotated[Names | None, _About(None, 'Columns to leave out, given as for `include`.')]
    """Columns to leave out, given as for `include`."""
    input: Annotated[Literal["samples", "covariance"] | None, _About('samples', '`covariance` if `data` is the sample covariance (divisor n − 1) or the correlation of `n_samples` rows.')]
    """`covariance` if `data` is the sample covariance (divisor n − 1) or the correlation of `n_samples` rows. Default: 'samples'."""
    n_samples: Annotated[int | None, _About(None, 'The number of rows behind input=covariance.')]
    """The number of rows behind input=covariance."""
    periods: Annotated[float | None, _About(1.0, 'The estimate describes the sum of this many samples, so 252 annualises daily returns.')]
    """The estimate describes the sum of this many samples, so 252 annualises daily returns. Default: 1.0."""
    transform: Annotated[Literal["none", "returns", "log_returns", "differences", "log", "clr"] | None, _About('none', "From levels to changes, down the samples; or `log`; or `clr`, the log less each sample's mean log.")]
    """From levels to changes, down the samples; or `log`; or `clr`, the log less each sample's mean log. Default: 'none'."""
    pseudocount: Annotated[float | None, _About(0.0, 'Added to every value before `log` or `clr`.')]
    """Added to every value before `log` or `clr`. Default: 0.0."""
    sample_weights: Annotated[Any, _About(None, 'A weight of 0 or more for each sample. The service also takes the name of a column.')]
    """A weight of 0 or more for each sample. The service also takes the name of a column."""
    half_life: Annotated[float | None, _About(None, 'The number of samples over which weight halves. The last weighs most.')]
    """The number of samples over which weight halves. The last weighs most."""
    ddof: Annotated[int | None, _About(None, "The degrees of freedom that the data have lost, the mean's included: k for the residuals of k regressors. When absent, 1 if centring and else 0.")]
    """The degrees of freedom that the data have lost, the mean's included: k for the residuals of k regressors. When absent, 1 if centring and else 0."""
    covariates: Annotated[Any, _About(None, 'n × k, whose effect is removed by least squares. The service also takes text as the levels of a factor, a list of records, or the names of columns of `data`.')]
    """n × k, whose effect is removed by least squares. The service also takes text as the levels of a factor, a list of records, or the names of columns of `data`."""
    categorical: Annotated[Names | None, _About(None, 'The covariates and `exposures` whose numbers are codes of groups.')]
    """The covariates and `exposures` whose numbers are codes of groups."""
    prior: Annotated[Any, _About(None, "A covariance or correlation (p × p) that is partly believed, such as other subjects' or last year's. It may be singular, and at any overall scale. For blend, ledoit_wolf.")]
    """A covariance or correlation (p × p) that is partly believed, such as other subjects' or last year's. It may be singular, and at any overall scale. For blend, ledoit_wolf."""
    coordinates: Annotated[Any, _About(None, 'p × d, where each variable lies. The service also takes a list of records, in which `latitude` and `longitude` are degrees on a sphere. For blend.')]
    """p × d, where each variable lies. The service also takes a list of records, in which `latitude` and `longitude` are degrees on a sphere. For blend."""
    exposures: Annotated[Any, _About(None, "p × k, each variable's known loadings. The service also takes text as groups, such as sectors, and a list of records. For blend.")]
    """p × k, each variable's known loadings. The service also takes text as groups, such as sectors, and a list of records. For blend."""


class _Files(TypedDict, total=False):
    """The options that say how a file is read."""

    order: Annotated[Literal["C", "F"] | None, _About('C', 'The order of raw bytes, sent and returned: by rows, or `F` for by columns, as MATLAB, R and Julia hold a matrix.')]
    """The order of raw bytes, sent and returned: by rows, or `F` for by columns, as MATLAB, R and Julia hold a matrix. Default: 'C'."""
    shape: Annotated[int | Iterable[int] | str | None, _About(None, 'Rows and columns of raw bytes, as `n,p`.')]
    """Rows and columns of raw bytes, as `n,p`."""
    dtype: Annotated[Literal["float64", "float32", "float16", "int64", "int32", "int16", "int8", "uint64", "uint32", "uint16", "uint8", "complex128", "complex64"] | None, _About('float64', 'The type of raw bytes.')]
    """The type of raw bytes. Default: 'float64'."""
    delimiter: Annotated[Literal["tab", "semicolon", "comma", "pipe", "space", "\t", ";", ",", "|", " "] | None, _About(None, 'The mark between the cells of a text table. Detected when absent.')]
    """The mark between the cells of a text table. Detected when absent."""
    decimal: Annotated[Literal["point", "comma", ".", ","] | None, _About(None, 'The decimal mark of a table. Detected when absent.')]
    """The decimal mark of a table. Detected when absent."""
    encoding: Annotated[str | None, _About(None, "A text file's encoding, such as `cp1252`. Detected when absent.")]
    """A text file's encoding, such as `cp1252`. Detected when absent."""
    header: Annotated[bool | None, _About(None, "Whether a table's first row names its columns. Detected when absent.")]
    """Whether a table's first row names its columns. Detected when absent."""
    index: Annotated[bool | None, _About(None, "Whether a table's first column labels its rows. Detected when absent.")]
    """Whether a table's first column labels its rows. Detected when absent."""
    skip_rows: Annotated[int | None, _About(0, 'Rows at the top of a table to pass over.')]
    """Rows at the top of a table to pass over. Default: 0."""
    sheet: Annotated[str | None, _About(None, 'The sheet of a workbook; else the first with data.')]
    """The sheet of a workbook; else the first with data."""
    table: Annotated[int | None, _About(1, "Which of a file's several tables, counting from 1.")]
    """Which of a file's several tables, counting from 1. Default: 1."""
    pivot: Annotated[Names | None, _About(None, '`SAMPLE,VARIABLE,VALUE`: the three columns of a long table, or `none`. Detected when plain.')]
    """`SAMPLE,VARIABLE,VALUE`: the three columns of a long table, or `none`. Detected when plain."""
    na_values: Annotated[Names | None, _About(None, 'More markers for a missing value, as text or numbers.')]
    """More markers for a missing value, as text or numbers."""


class FitOptions(_Method, _Tuning, _Samples, _Files, total=False):
    """The options of `fit`."""


class EstimateOptions(_Method, _Tuning, _Outputs, _Use, _Samples, _Files, total=False):
    """The options of `estimate`."""


class BatchOptions(_Batch, EstimateOptions, total=False):
    """The options of `estimate_many`."""

    shape: Annotated[int | Iterable[int] | str | None, _About(None, 'The shape of raw bytes, as `b,n,p` or `n,p`.')]
    """The shape of raw bytes, as `b,n,p` or `n,p`."""


class CompareOptions(_Comparison, _Samples, _Files, total=False):
    """The options of `compare`."""


class UseOptions(_Use, _Files, total=False):
    """The options of a model's `outputs`."""


class MethodChoice(_Tuning, total=False):
    """A method for `compare`, with its own options."""

    method: Required[MethodName]
    half_life: Annotated[float | None, _About(None, "In samples, over which weight halves, away from the rows that are held out. The comparison's own, if any, when absent.")]
    """In samples, over which weight halves, away from the rows that are held out. The comparison's own, if any, when absent."""
    knowledge: Annotated[bool | Literal["prior", "coordinates", "exposures"] | Iterable[Literal["prior", "coordinates", "exposures"]] | str | None, _About(None, 'Which of `prior`, `coordinates` and `exposures` it is given: a list, or false for none. All that were sent and that it can use, when absent or true.')]
    """Which of `prior`, `coordinates` and `exposures` it is given: a list, or false for none. All that were sent and that it can use, when absent or true."""


class PlotOptions(TypedDict, total=False):
    """The options of the client's `plot` of a study."""

    loss: Annotated[Literal["stein", "inverse_stein", "frobenius", "minimum_variance", "sinr"] | None, _About(None, "The study's first loss when absent.")]
    """The study's first loss when absent."""
    x: Annotated[Literal["p", "n", "eta", "condition", "rho", "interferers", "power_db"] | None, _About(None, "The horizontal axis; the study's longest list when absent.")]
    """The horizontal axis; the study's longest list when absent."""


class Notice(TypedDict):
    """A warning about the data or the fit, with a stable code and a message."""

    code: WarningCode
    message: str


class Diagnostics(TypedDict):
    """The data's rank, and the estimate's log-determinant, trace and condition number."""

    rank: int
    """The numerical rank of the data."""
    log_det: float
    trace: float
    """For a wide `blend` it may be an estimate, within 1%."""
    condition_number: float
    """May be an estimate, within a factor of 2."""


class Losses(TypedDict):
    """How far an estimate is from the true covariance, by each of four loss functions."""

    stein: float
    inverse_stein: float
    frobenius: float
    minimum_variance: float


class Standing(TypedDict):
    """One method's result in a comparison: its rank, its held-out scores and its time."""

    rank: int | None
    method: MethodName
    label: str
    standardize: bool
    robust: bool
    half_life: float | None
    """Its own, or else the comparison's."""
    knowledge: list[str]
    """Which of `prior`, `coordinates` and `exposures` it had."""
    parameters: dict[str, Any]
    log_likelihood: float | None
    """Held out, per sample and variable."""
    stderr: float | None
    """Of the gap to the leader's `log_likelihood`."""
    portfolio_volatility: float | None
    """Of its minimum-variance portfolio, over the held-out samples. Null for complex data and log-ratios."""
    seconds: float | None
    """For one fit to all the data."""
    losses: Losses | None
    error: str | None


class ItemError(TypedDict):
    """The error that kept one problem of a batch from being estimated."""

    code: str
    """As `/v1/estimate` would have given it."""
    detail: str


class Item(TypedDict):
    """The label, parameters, warnings and any error of a batch's slice, window or group."""

    label: str
    """A slice's place from 0; a group's label; or the label of a window's last row, and else that row's place from 0."""
    last_row: NotRequired[int]
    """Of a window or a group: its last sample's place in the file, from 1. Absent if the table was pivoted or aligned."""
    n_samples: int
    parameters: NotRequired[dict[str, Any]]
    """Absent under `Prefer: return=minimal`."""
    warnings: list[Notice]
    error: ItemError | None
    losses: NotRequired[Losses]
    """Present if `truth` was sent."""
