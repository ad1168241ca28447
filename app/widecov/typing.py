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

    method: Annotated[MethodName | None, _About('cholesky', 'The estimator. `blend` suits most real data. `GET /v1/methods` lists them all.')]
    """The estimator. `blend` suits most real data. `GET /v1/methods` lists them all. Default: 'cholesky'."""


class _Tuning(TypedDict, total=False):
    """The options that tune one method."""

    loss: Annotated[Literal["stein", "frobenius"] | None, _About(None, 'The loss that `spectral` minimises. Only for `spectral`, where the default is `stein`.')]
    """The loss that `spectral` minimises. Only for `spectral`, where the default is `stein`."""
    rank: Annotated[int | None, _About(None, 'How many factors; below the rank of the data. Cross-validated when absent. Only for `factor`.')]
    """How many factors; below the rank of the data. Cross-validated when absent. Only for `factor`."""
    target: Annotated[Literal["identity", "diagonal", "constant_correlation", "single_index"] | None, _About(None, 'What the sample covariance is shrunk toward. Only for `ledoit_wolf`, where the default is `identity`.')]
    """What the sample covariance is shrunk toward. Only for `ledoit_wolf`, where the default is `identity`."""
    shrinkage: Annotated[float | None, _About(None, "The share of the estimate that comes from the target, or from a `prior`. When absent, Ledoit and Wolf's formula chooses it. Only for `ledoit_wolf`.")]
    """The share of the estimate that comes from the target, or from a `prior`. When absent, Ledoit and Wolf's formula chooses it. Only for `ledoit_wolf`."""
    bandwidth: Annotated[int | None, _About(None, 'How many earlier variables each one is regressed on; below the degrees of freedom. Cross-validated when absent. Only for `banded_precision` and `banded_covariance`.')]
    """How many earlier variables each one is regressed on; below the degrees of freedom. Cross-validated when absent. Only for `banded_precision` and `banded_covariance`."""
    penalty: Annotated[float | None, _About(None, "The L1 penalty on the precision's off-diagonal entries, in units of correlation. More gives more zeros. When absent, `select` chooses it. Only for `graphical_lasso`.")]
    """The L1 penalty on the precision's off-diagonal entries, in units of correlation. More gives more zeros. When absent, `select` chooses it. Only for `graphical_lasso`."""
    select: Annotated[Literal["folds", "ebic"] | None, _About(None, 'How the penalty is chosen: by cross-validation, which predicts better, or by the extended BIC, which gives fewer false edges. Only for `graphical_lasso`, where the default is `folds`.')]
    """How the penalty is chosen: by cross-validation, which predicts better, or by the extended BIC, which gives fewer false edges. Only for `graphical_lasso`, where the default is `folds`."""
    gamma: Annotated[float | None, _About(None, 'How strict select=ebic is. More gives fewer edges, and 0 is the plain BIC. Only for `graphical_lasso`, where the default is `0.5`.')]
    """How strict select=ebic is. More gives fewer edges, and 0 is the plain BIC. Only for `graphical_lasso`, where the default is `0.5`."""
    standardize: Annotated[bool | None, _About(False, 'Divide each variable by its standard deviation before estimating, and scale the estimate back afterwards.')]
    """Divide each variable by its standard deviation before estimating, and scale the estimate back afterwards. Default: False."""
    robust: Annotated[bool | None, _About(None, 'Even out heavy tails, by dividing each sample by its own size. It also limits the effect of a few wild samples. False when absent.')]
    """Even out heavy tails, by dividing each sample by its own size. It also limits the effect of a few wild samples. False when absent."""


class _Outputs(TypedDict, total=False):
    """The options that choose the outputs."""

    outputs: Annotated[OutputName | Iterable[OutputName] | str | None, _About(None, 'What to compute. When absent, `covariance` and `precision`, or `covariance` alone for a format that holds one array. A model and the command line default to `mahalanobis` if `points` is sent, and to `solution` if `rhs` is.')]
    """What to compute. When absent, `covariance` and `precision`, or `covariance` alone for a format that holds one array. A model and the command line default to `mahalanobis` if `points` is sent, and to `solution` if `rhs` is."""


class _Use(TypedDict, total=False):
    """The options that shape the outputs."""

    subset: Annotated[Names | None, _About(None, 'Return the outputs for these variables only, in this order: names, patterns, or numbers from 1. The fit still uses all variables. `variables` and `mean` are cut too, as are the vectors of `components`, and `links` are sought within the subset. Distances and eigenvalues stay those of all the variables, and a band of `factors` cannot be cut.')]
    """Return the outputs for these variables only, in this order: names, patterns, or numbers from 1. The fit still uses all variables. `variables` and `mean` are cut too, as are the vectors of `components`, and `links` are sought within the subset. Distances and eigenvalues stay those of all the variables, and a band of `factors` cannot be cut."""
    top: Annotated[int | None, _About(None, 'How many `links` (100 when absent) or `components` (10) to return.')]
    """How many `links` (100 when absent) or `components` (10) to return."""
    count: Annotated[int | None, _About(None, 'How many `draws` to return; 100 when absent.')]
    """How many `draws` to return; 100 when absent."""
    seed: Annotated[int | None, _About(None, 'The random seed of `draws`; 0 when absent. The same seed gives the same draws.')]
    """The random seed of `draws`; 0 when absent. The same seed gives the same draws."""
    point_covariates: Annotated[Any, _About(None, 'The covariates of `points`, unless they are among its columns. They are matched to `covariates` by name, or else by order.')]
    """The covariates of `points`, unless they are among its columns. They are matched to `covariates` by name, or else by order."""


class _Batch(TypedDict, total=False):
    """The options that cut a batch into problems."""

    window: Annotated[int | None, _About(None, 'Make a problem of each run of this many consecutive samples. Windows follow the dates and start at the oldest row. Rows after the last whole window are not used.')]
    """Make a problem of each run of this many consecutive samples. Windows follow the dates and start at the oldest row. Rows after the last whole window are not used."""
    step: Annotated[int | None, _About(None, 'How many samples lie between the starts of two successive windows; 1 when absent.')]
    """How many samples lie between the starts of two successive windows; 1 when absent."""
    by: Annotated[str | int | None, _About(None, 'Make a problem of each group of samples that share a label in this column of `data`, given by name or by number from 1. Labels are compared as they are written, and groups keep the order in which they first appear. With `window`, each group has its own windows, labelled `GROUP / DATE`.')]
    """Make a problem of each group of samples that share a label in this column of `data`, given by name or by number from 1. Labels are compared as they are written, and groups keep the order in which they first appear. With `window`, each group has its own windows, labelled `GROUP / DATE`."""


class _Comparison(TypedDict, total=False):
    """The options that apply to all the compared methods."""

    standardize: Annotated[bool | None, _About(False, 'The `standardize` of every compared method that does not set its own.')]
    """The `standardize` of every compared method that does not set its own. Default: False."""
    robust: Annotated[bool | None, _About(None, 'The `robust` of every compared method that does not set its own.')]
    """The `robust` of every compared method that does not set its own."""
    validation: Annotated[Literal["folds", "forward"] | None, _About('folds', 'How rows are held out. `folds` scores each of five contiguous blocks of rows by a fit on the other four. `forward` scores the second half of the rows in five blocks, each by a fit on earlier rows alone.')]
    """How rows are held out. `folds` scores each of five contiguous blocks of rows by a fit on the other four. `forward` scores the second half of the rows in five blocks, each by a fit on earlier rows alone. Default: 'folds'."""


class _Samples(TypedDict, total=False):
    """The options that choose and treat the data."""

    variables: Annotated[Names | None, _About(None, 'A name for each variable.')]
    """A name for each variable."""
    center: Annotated[bool | None, _About(True, 'Whether to subtract the mean. Set it to false if the mean is known to be zero.')]
    """Whether to subtract the mean. Set it to false if the mean is known to be zero. Default: True."""
    layout: Annotated[Literal["samples_by_variables", "variables_by_samples"] | None, _About('samples_by_variables', 'Whether the rows of `data` are samples or variables. It applies to `data` only. Transposed `points` are recognised by their labels.')]
    """Whether the rows of `data` are samples or variables. It applies to `data` only. Transposed `points` are recognised by their labels. Default: 'samples_by_variables'."""
    missing: Annotated[Literal["error", "drop_samples", "drop_variables", "mean", "impute"] | None, _About('error', "What to do about gaps (missing values) in `data`. `error` refuses them. `drop_samples` and `drop_variables` drop whatever has a gap. `mean` fills a gap with its variable's mean, and `impute` fills it from the rest of its row. All but `error` first drop any sample that has no value at all. With returns or differences, that loses the changes to and from that sample.")]
    """What to do about gaps (missing values) in `data`. `error` refuses them. `drop_samples` and `drop_variables` drop whatever has a gap. `mean` fills a gap with its variable's mean, and `impute` fills it from the rest of its row. All but `error` first drop any sample that has no value at all. With returns or differences, that loses the changes to and from that sample. Default: 'error'."""
    min_values: Annotated[int | None, _About(None, "Drop each variable that has fewer values than this, before `missing` treats the others. Values are counted after `transform`, so 21 prices are 20 returns. A dropped variable's cells in `points` and `rhs` are ignored.")]
    """Drop each variable that has fewer values than this, before `missing` treats the others. Values are counted after `transform`, so 21 prices are 20 returns. A dropped variable's cells in `points` and `rhs` are ignored."""
    include: Annotated[Names | None, _About(None, 'The only columns to use: names, numbers from 1, or patterns with `*` and `?`. The names of variables work in either `layout`.')]
    """The only columns to use: names, numbers from 1, or patterns with `*` and `?`. The names of variables work in either `layout`."""
    exclude: Annotated[Names | None, _About(None, 'Columns to leave out, given as for `include`.')]
    """Columns to leave out, given as for `include`."""
    input: Annotated[Literal["samples", "covariance"] | None, _About('samples', 'What `data` holds. With `covariance`, it is the sample covariance (divisor n − 1) or the correlation matrix of `n_samples` rows.')]
    """What `data` holds. With `covariance`, it is the sample covariance (divisor n − 1) or the correlation matrix of `n_samples` rows. Default: 'samples'."""
    n_samples: Annotated[int | None, _About(None, 'With `input=covariance`, the number of samples that the matrix was computed from.')]
    """With `input=covariance`, the number of samples that the matrix was computed from."""
    periods: Annotated[float | None, _About(1.0, "Scale the estimate to describe the sum of this many samples, so 252 annualises daily returns. The reply's `parameters` stay those of one sample. Send `truth` for one sample too, since it is scaled for you. In a comparison it scales `portfolio_volatility` and `losses`, and the ranking stays that of single samples.")]
    """Scale the estimate to describe the sum of this many samples, so 252 annualises daily returns. The reply's `parameters` stay those of one sample. Send `truth` for one sample too, since it is scaled for you. In a comparison it scales `portfolio_volatility` and `losses`, and the ranking stays that of single samples. Default: 1.0."""
    transform: Annotated[Literal["none", "returns", "log_returns", "differences", "log", "clr"] | None, _About('none', "How to transform the values first. `returns`, `log_returns` and `differences` turn prices or levels into changes, in time order. They are not applied to `points`, so send those as changes. `log` and `clr` (the centred log-ratio: the log, less each sample's mean log) suit counts and compositions, and are applied to `points` too.")]
    """How to transform the values first. `returns`, `log_returns` and `differences` turn prices or levels into changes, in time order. They are not applied to `points`, so send those as changes. `log` and `clr` (the centred log-ratio: the log, less each sample's mean log) suit counts and compositions, and are applied to `points` too. Default: 'none'."""
    pseudocount: Annotated[float | None, _About(0.0, 'A number that is added to every value before `log` or `clr`. Match it to the units: 0.5 or 1 for counts, and for shares about half of the smallest one above zero.')]
    """A number that is added to every value before `log` or `clr`. Match it to the units: 0.5 or 1 for counts, and for shares about half of the smallest one above zero. Default: 0.0."""
    sample_weights: Annotated[Any, _About(None, 'A weight of 0 or more for each sample, or the name of the column of `data` that holds them. A weight of 0 drops its sample.')]
    """A weight of 0 or more for each sample, or the name of the column of `data` that holds them. A weight of 0 drops its sample."""
    half_life: Annotated[float | None, _About(None, 'Give older samples less weight, which halves over this many samples. The latest sample weighs most: the newest by date, or else the last row.')]
    """Give older samples less weight, which halves over this many samples. The latest sample weighs most: the newest by date, or else the last row."""
    ddof: Annotated[int | None, _About(None, "The degrees of freedom that the data have already lost, including the mean's. It is k for the residuals of k regressors. When absent, it is 1 with `center` and 0 without. It is refused together with `covariates`, whose degrees of freedom are counted for you.")]
    """The degrees of freedom that the data have already lost, including the mean's. It is k for the residuals of k regressors. When absent, it is 1 with `center` and 0 without. It is refused together with `covariates`, whose degrees of freedom are counted for you."""
    covariates: Annotated[Any, _About(None, 'Quantities (n × k) whose effect on the samples is removed by least squares. It may also hold text, as the levels of a factor, or be a list of records. A string or a list of distinct words names columns of `data` instead, so in Python give a file as a `Path`. A list of numbers is one covariate.')]
    """Quantities (n × k) whose effect on the samples is removed by least squares. It may also hold text, as the levels of a factor, or be a list of records. A string or a list of distinct words names columns of `data` instead, so in Python give a file as a `Path`. A list of numbers is one covariate."""
    categorical: Annotated[Names | None, _About(None, 'The covariates and `exposures`, by name or number, whose numbers are codes of groups and not quantities.')]
    """The covariates and `exposures`, by name or number, whose numbers are codes of groups and not quantities."""
    prior: Annotated[Any, _About(None, "A covariance or correlation (p × p) that you partly believe, such as other subjects' or last year's. It may be singular, and at any overall scale. Only for `blend` and `ledoit_wolf`.")]
    """A covariance or correlation (p × p) that you partly believe, such as other subjects' or last year's. It may be singular, and at any overall scale. Only for `blend` and `ledoit_wolf`."""
    coordinates: Annotated[Any, _About(None, 'The position of each variable (p × d). It may also be a list of records, in which `latitude` and `longitude` are degrees on a sphere. Only for `blend`.')]
    """The position of each variable (p × d). It may also be a list of records, in which `latitude` and `longitude` are degrees on a sphere. Only for `blend`."""
    exposures: Annotated[Any, _About(None, "Each variable's known loadings (p × k). It may also be a list of records, or hold text that names groups, such as sectors. Only for `blend`.")]
    """Each variable's known loadings (p × k). It may also be a list of records, or hold text that names groups, such as sectors. Only for `blend`."""


class _Files(TypedDict, total=False):
    """The options that say how a file is read."""

    order: Annotated[Literal["C", "F"] | None, _About('C', 'The order of raw bytes, both sent and returned. `C` is by rows. `F` is by columns, as MATLAB, R and Julia hold a matrix.')]
    """The order of raw bytes, both sent and returned. `C` is by rows. `F` is by columns, as MATLAB, R and Julia hold a matrix. Default: 'C'."""
    shape: Annotated[int | Iterable[int] | str | None, _About(None, 'The numbers of rows and columns of raw bytes, as `n,p`.')]
    """The numbers of rows and columns of raw bytes, as `n,p`."""
    dtype: Annotated[Literal["float64", "float32", "float16", "int64", "int32", "int16", "int8", "uint64", "uint32", "uint16", "uint8", "complex128", "complex64"] | None, _About('float64', 'The numeric type of raw bytes.')]
    """The numeric type of raw bytes. Default: 'float64'."""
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
    skip_rows: Annotated[int | None, _About(0, 'How many rows to skip at the top of a table.')]
    """How many rows to skip at the top of a table. Default: 0."""
    sheet: Annotated[str | None, _About(None, 'The sheet of a workbook to read. When absent, the first that has data.')]
    """The sheet of a workbook to read. When absent, the first that has data."""
    table: Annotated[int | None, _About(1, 'Which table to read from a file that has several, counting from 1.')]
    """Which table to read from a file that has several, counting from 1. Default: 1."""
    pivot: Annotated[Names | None, _About(None, 'The three columns of a long table, which has one value in each row, as `SAMPLE,VARIABLE,VALUE`. `none` keeps the table as it is. When absent, a table that is clearly long is detected.')]
    """The three columns of a long table, which has one value in each row, as `SAMPLE,VARIABLE,VALUE`. `none` keeps the table as it is. When absent, a table that is clearly long is detected."""
    na_values: Annotated[Names | None, _About(None, 'Further markers of a missing value, as text or numbers.')]
    """Further markers of a missing value, as text or numbers."""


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
    half_life: Annotated[float | None, _About(None, "This method's own half-life, in samples. A training row's age is its distance from the block that is held out, counting any rows that were dropped. When absent, the comparison's `half_life` applies, or else equal weights.")]
    """This method's own half-life, in samples. A training row's age is its distance from the block that is held out, counting any rows that were dropped. When absent, the comparison's `half_life` applies, or else equal weights."""
    knowledge: Annotated[bool | Literal["prior", "coordinates", "exposures"] | Iterable[Literal["prior", "coordinates", "exposures"]] | str | None, _About(None, 'Which of `prior`, `coordinates` and `exposures` this method is given: a list, or false for none. When absent or true, it gets all that were sent and that it can use.')]
    """Which of `prior`, `coordinates` and `exposures` this method is given: a list, or false for none. When absent or true, it gets all that were sent and that it can use."""


class PlotOptions(TypedDict, total=False):
    """The options of the client's `plot` of a study."""

    loss: Annotated[Literal["stein", "inverse_stein", "frobenius", "minimum_variance", "sinr"] | None, _About(None, "The study's first loss when absent.")]
    """The study's first loss when absent."""
    x: Annotated[Literal["p", "n", "eta", "condition", "rho", "interferers", "power_db"] | None, _About(None, "The horizontal axis; the study's longest list when absent.")]
    """The horizontal axis; the study's longest list when absent."""
    narrow: Annotated[bool | None, _About(False, 'Put the panels below one another, as for a phone.')]
    """Put the panels below one another, as for a phone. Default: False."""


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
