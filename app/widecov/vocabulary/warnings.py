"""Every warning, declared once: its name is the code, and its value says when it is given.

The OpenAPI document and docs/reference/http.md are made from these by `make openapi`.
"""

from dataclasses import dataclass
from enum import Enum, unique


@dataclass(frozen=True)
class Notice:
    """One entry of a reply's `warnings`. Make one by calling its kind, below."""

    code: str
    message: str


class _Kind(Enum):
    """The base of the enums of warnings, whose members make a `Notice` when they are called."""

    @property
    def code(self) -> str:
        """The warning's name as a reply gives it."""
        return self.name.lower()

    def __call__(self, message: str) -> Notice:
        return Notice(self.code, message)


@unique
class FitWarning(_Kind):
    """The kinds of warning about the samples or the estimate. Call one with its message."""

    RANK_DEFICIENT = (
        "The data's rank is lower than their size allows: below min(degrees of freedom, p), with p "
        "− 1 in place of p under `clr`."
    )
    CONSTANT_VARIABLES = (
        "Some variables never change. The message names them. The estimate is still positive "
        "definite."
    )
    NEAR_DUPLICATE_SAMPLES = (
        "Two samples nearly coincide: they are within 1% of the median distance between samples. "
        "It is checked only when n ≤ p."
    )
    LINKED_SAMPLES = (
        "Some rows are copies or linear combinations of others. The message says which, and what "
        "was done."
    )
    SERIAL_CORRELATION = (
        "Successive rows are so correlated that they count as far fewer independent samples. The "
        "message gives that number, and says what was done."
    )
    WILD_SAMPLES = (
        "A few rows carry most of the variance. The message names them. Consider `robust`."
    )
    WILD_CELLS = (
        "Some cells are far larger than the rest of their variable, so `blend` kept them out of "
        "the correlations. The message names them."
    )
    STALE_VARIABLES = (
        "A variable holds one value for a long run of rows, as a price does when it is carried "
        "forward."
    )
    SUSPECTED_FACTOR = (
        "A covariate or an exposure was taken as a quantity, but looks like codes of groups; list "
        "it in `categorical` if it is. Or two levels of a factor differ only in case or "
        "punctuation."
    )
    ILL_CONDITIONED = (
        "The condition number of the estimate, scaled to a unit diagonal, is above 1e10."
    )
    NOT_CIRCULAR = (
        "Most variables of complex data lie along one line of the complex plane, as real numbers "
        "do. The methods assume that every phase is equally likely."
    )
    LOOKS_LIKE_COVARIANCE = (
        "`data` is square, and symmetric or Hermitian. If it is a covariance, set "
        "`input=covariance`."
    )
    LOOKS_LIKE_LEVELS = (
        "Most variables, or a covariate that is not transformed, wander as prices do; see "
        "`transform`. Or `points` seem not to be in the units that the fit's `transform` needs, "
        "such as prices sent to a fit of returns."
    )
    LOOKS_LIKE_RESIDUALS = (
        "The rows may be residuals of a regression, but do not show how many degrees of freedom "
        "they lost. Set `ddof`."
    )
    UNORDERED_DATES = (
        "An option needs time order, so the rows were sorted by date. If they could not be sorted, "
        "the message says why."
    )
    NEWEST_FIRST = "The rows ran newest first, and were reversed. It comes with `unordered_dates`."
    NOT_DETECTED = (
        "Some gaps are marked as below a detection limit, as by `ND` or `<LOD`. Those are small "
        "values, and so are not missing at random."
    )
    MISSING_VALUES = "Gaps were dropped or filled."
    GAPS_IN_POINTS = "Some of `points` have gaps, and were scored on their other cells."
    TRAINING_POINTS = (
        "Some of `points` are rows of `data`. Each one's `p_value` comes from a fit without it."
    )
    ROUGH_P_VALUES = (
        "`p_value` may be unreliable, and the message says why. The held-out rows may not be like "
        "new ones, as in a series that drifts. Or most of five or more `points` get 0.05 or less, "
        "so the model may be out of date. Or most lie so near the mean that they may be altered "
        "copies of fitted rows."
    )
    ROUGH_ERROR_BARS = "`solution_sd` or `filled_sd` may be far off. The message says why."
    CONFOUNDED_COVARIATES = (
        "Some covariates determine others, so their rows of `effects` are arbitrary. The message "
        "names them."
    )
    FEW_VALUES = (
        "Gaps leave a variable with very few values, or with none in some level of a covariate. "
        "Under `missing=mean`, it also names the variables that have values in under three "
        "quarters of the rows."
    )
    RUNS_LOW = (
        "The estimated variances are well below the sample's. For `cholesky`, the total is under "
        "60% of the sample's. For `blend`, most variables get under 70% of their sample variance, "
        "or their sum gets under 80% of its standard deviation."
    )
    CORRELATIONS_DROPPED = (
        "A banded estimate leaves out strong correlations that lie beyond its band."
    )
    RARE_VARIABLES = (
        "Some variables seldom change, and so far only together with others. The estimate takes "
        "that relation as exact, so a sample that breaks it will seem far too unlikely."
    )
    SHRINKAGE_SATURATED = (
        "The linear shrinkage is above 0.9, so the estimate is almost its target and keeps little "
        "of the data."
    )
    SHRINKAGE_REPLACED = (
        "Ledoit and Wolf's formula gave a singular matrix, so the shrinkage of `oas` was used. "
        "With a `prior`, the prior alone was used, or its correlations were weakened."
    )
    FIXED_SUM = (
        "The sum of the variables hardly varies, as with shares or log-ratios. The estimate or its "
        "`target` relies on that sum, so every partial correlation is distorted. The message gives "
        "the remedy, which is usually `transform=clr`."
    )
    MIXED_UNITS = (
        "The variances of some variables on a small scale came out ten or more times too high. Set "
        "`standardize`."
    )
    BLEND_REPLACED = (
        "`blend` could not be used, so the reply comes from the method that `auto` chose. One "
        "cause is a request for `factors` above 2,500 variables."
    )
    MEMBERS_LEFT_OUT = (
        "`blend` left out the costliest of the estimates that it averages, to stay within the "
        "server's limits."
    )
    NOT_CONVERGED = "`graphical_lasso` stopped before it reached its optimum."
    NO_EDGES = "The extended BIC chose a diagonal estimate, which has no edges."
    MANY_EDGES = "Chance alone could explain a third of the edges that the extended BIC chose."
    WEAKENED_EDGES = (
        "The extended BIC chose a penalty above 0.4, which shrinks every edge strongly toward zero."
    )
    LARGE_PSEUDOCOUNT = (
        "`pseudocount` is larger than nine in ten of the values that are above zero."
    )
    LOG_RATIOS = (
        "Under `clr` each sample sums to zero, so the variance of that sum is a substitute and not "
        "an estimate. The message says which outputs depend on it."
    )
    POINTS_AS_SUMS = (
        "Because of `periods`, each of `points` was scored as a sum of that many samples."
    )
    UNUSED_KNOWLEDGE = (
        "`prior`, `coordinates` or `exposures` got no weight in the estimate. Its rows may be in "
        "the wrong order."
    )
    UNUSED_ARRAYS = (
        "`points` or `rhs` was sent, but none of the `outputs` uses it. Or `draws` ignored "
        "`points`, which was not a single point with gaps."
    )
    UNKNOWN_MEAN = (
        "Under `input=covariance` the mean is not known, so `points` and `draws` are deviations "
        "from it."
    )
    ROUNDED_COVARIANCE = (
        "The matrix that was sent had to be adjusted to be a valid sample covariance, or has too "
        "few digits to determine its inverse."
    )
    METHODS_LEFT_OUT = "A comparison left some methods out. The message says why."
    PROBLEMS_FAILED = "Some problems of a batch have no answer. The message names them."
    PROBLEMS_WARNED = (
        "Some problems of a batch have warnings of their own. The message counts each kind."
    )


@unique
class FileWarning(_Kind):
    """The kinds of warning about how a file was read. Call one with its message."""

    IGNORED_COLUMNS = "Columns of labels, dates or an index were left out. This is routine."
    IGNORED_ROWS = "Titles, notes or totals were left out. This is routine."
    IGNORED_SHEETS = "The workbook has other sheets, which the message names."
    IGNORED_TABLES = "The file has other tables, which the message names."
    ASSUMED_INDEX = "A column of numbers was left out, because it looks like an index."
    ASSUMED_HEADER = "A row of numbers was left out, because it looks like a header."
    ASSUMED_ANNOTATION = (
        "Rows or columns that describe the variables, such as m/z and retention time, were left "
        "out of the samples."
    )
    SUSPECTED_INDEX = "The first column was kept as data, but could be an index."
    SUSPECTED_HEADER = "The first row was kept as data, but could be a header."
    SUSPECTED_CORRELATIONS = (
        "A matrix with an empty diagonal was taken as correlations, with ones there. Or a triangle "
        "was taken as a covariance, but may be correlations without their diagonal."
    )
    SUSPECTED_ANNOTATION = (
        "A column or row was kept as data, but is named like a coordinate, a length, a mass or a "
        "counter. Or, under `clr`, it is the total of the others."
    )
    SUSPECTED_MISSING_MARKER = (
        "A value such as -200, -99.99, -32767 or 9.96921e36 lies far from the rest of its column, "
        "and may mark a gap. If so, list it in `na_values`."
    )
    MATCHED_BY_POSITION = (
        "Two arrays were paired in order, because their labels do not agree. The message shows a "
        "label from each."
    )
    DATES_AS_VARIABLES = "The variables are named by dates or years, so `layout` may be wrong."
    SAMPLES_IN_COLUMNS = (
        "This kind of file has a row for each gene or feature, and `layout` was not set."
    )
    PIVOTED = (
        "The table was long, with one value in each row, and was pivoted. The message says which "
        "three columns were used."
    )
    ALIGNED_DATES = "Each series had its own column of dates, and the rows were matched by those."
    DIFFERING_DATES = "Two columns of dates differ, and the rows were kept as they stood."
    DATES_AS_SAMPLES = "The keys of a JSON object were dates, so each was taken as a sample."
    ABBREVIATED_NUMBERS = "K, M, B or T after a number was read as a thousand, a million and so on."
    MARKED_NUMBERS = (
        "Flags, stars, a currency or a unit were removed from numbers. The message names them."
    )
    UNREAD_NUMBERS = "A column was left out as labels, although its cells are mostly digits."
    ASSUMED_ENCODING = "Text that is not UTF-8 was read as Windows-1252."


WARNINGS = {kind.code: kind for kinds in (FitWarning, FileWarning) for kind in kinds}
