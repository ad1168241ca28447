"""Every warning, declared once: its name is the code, and its value says when it is given.

The OpenAPI document and the tables in docs/api.md are made from these by `make openapi`.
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

    RANK_DEFICIENT = "the rank is below min(degrees of freedom, p), with p − 1 under `clr`"
    CONSTANT_VARIABLES = "it names them; the estimate is still positive definite"
    NEAR_DUPLICATE_SAMPLES = "n ≤ p, and two samples are within 1% of the median distance"
    LINKED_SAMPLES = (
        "some rows are copies or combinations of others; it says which, and what was done"
    )
    SERIAL_CORRELATION = (
        "the rows follow each other so closely that they count as far fewer; it gives that number, "
        "and what was done"
    )
    WILD_SAMPLES = "a few rows carry most of the variance; it names them, and `robust`"
    WILD_CELLS = "`blend` set aside cells that dwarf the rest of their variable; it names them"
    STALE_VARIABLES = "a variable holds one value for a long run of rows, as a padded price does"
    SUSPECTED_FACTOR = (
        "a covariate or an exposure was taken as a quantity, but runs like the codes of groups; or "
        "two levels of a factor differ only in case or punctuation"
    )
    ILL_CONDITIONED = "the condition number at unit diagonal is above 1e10"
    NOT_CIRCULAR = "complex data keep to one line of the plane, as real numbers do"
    LOOKS_LIKE_COVARIANCE = "`data` is square, and symmetric or Hermitian; set `input`"
    LOOKS_LIKE_LEVELS = (
        "most variables, or a covariate that is not transformed, wander as prices do; or `points` "
        "seem to be in other terms than the fit's `transform` needs"
    )
    LOOKS_LIKE_RESIDUALS = (
        "the rows may be residuals, but cannot show how many degrees they lost; set `ddof`"
    )
    UNORDERED_DATES = (
        "an option needs time order, so the rows were sorted by date; or it says why they were not"
    )
    NEWEST_FIRST = "beside `unordered_dates`, where the rows ran newest first and were reversed"
    NOT_DETECTED = "gaps such as ND or <LOD stand for small values, and so are not at random"
    MISSING_VALUES = "gaps were dropped or filled"
    GAPS_IN_POINTS = "some of `points` have gaps, and were scored on their other cells"
    TRAINING_POINTS = (
        "some of `points` are rows of `data`, and their `p_value` is as if they had been left out"
    )
    ROUGH_P_VALUES = (
        "the held-out rows cannot stand for new ones, as in a series that drifts, and it says why; "
        "or most of `points` are flagged, so the model may be out of date; or they look too usual"
    )
    ROUGH_ERROR_BARS = "`solution_sd` or `filled_sd` may be far off, and it says why"
    CONFOUNDED_COVARIATES = "some rows of `effects` cannot be told apart; it names them"
    FEW_VALUES = (
        "gaps leave a variable very few values, or none in some level of a covariate; or under "
        "`missing=mean`, values in under three quarters of the rows"
    )
    RUNS_LOW = (
        "`cholesky` holds under 60% of the sample's total variance, or `blend` gives most "
        "variables under 70% of theirs, or their sum under 80% of its standard deviation"
    )
    CORRELATIONS_DROPPED = "a banded estimate leaves out strong correlations beyond its band"
    RARE_VARIABLES = "the estimate takes a link between variables that seldom move as exact"
    SHRINKAGE_SATURATED = "linear shrinkage is above 0.9, and keeps next to nothing of the data"
    SHRINKAGE_REPLACED = (
        "Ledoit and Wolf's formula gave a singular matrix, so OAS's was used or the `prior` mended"
    )
    FIXED_SUM = "`target` rests on the sum of the variables, which hardly moves"
    MIXED_UNITS = (
        "the variances of small variables came out ten or more times too high; set `standardize`"
    )
    BLEND_REPLACED = (
        "`blend` could not serve, as for `factors` above 2,500 variables, and the reply is `auto`'s"
    )
    MEMBERS_LEFT_OUT = "`blend` left out its costliest members, to stay within the server's limits"
    NOT_CONVERGED = "`graphical_lasso` stopped short of its optimum"
    NO_EDGES = "the extended BIC chose a diagonal estimate"
    MANY_EDGES = "chance alone could give a third of the edges that the extended BIC chose"
    WEAKENED_EDGES = "the extended BIC chose a penalty above 0.4, which shrinks every edge far"
    LARGE_PSEUDOCOUNT = "it exceeds nine in ten of the values that are above zero"
    LOG_RATIOS = "under `clr`, it says what stands in for the variance of the variables' sum"
    POINTS_AS_SUMS = "under `periods`, `points` were scored as sums of that many samples"
    UNUSED_KNOWLEDGE = (
        "`prior`, `coordinates` or `exposures` earned no weight, which may mean that its rows are "
        "in the wrong order"
    )
    UNUSED_ARRAYS = (
        "`points` or `rhs` was sent, but none of the `outputs` uses it; or `draws` were not given "
        "the `points`"
    )
    UNKNOWN_MEAN = "under `input=covariance`, `points` or `draws` are deviations from the mean"
    ROUNDED_COVARIANCE = "the matrix had to be mended, or has too few digits for its precision"
    METHODS_LEFT_OUT = "a comparison left some methods out, and says why"
    PROBLEMS_FAILED = "some problems of a batch have no answer; it names them"
    PROBLEMS_WARNED = "some problems of a batch have warnings of their own; it counts each kind"


@unique
class FileWarning(_Kind):
    """The kinds of warning about how a file was read. Call one with its message."""

    IGNORED_COLUMNS = "columns of labels, dates or an index were left out, as is routine"
    IGNORED_ROWS = "titles, notes or totals were left out, as is routine"
    IGNORED_SHEETS = "the workbook has other sheets, which it names"
    IGNORED_TABLES = "the file has other tables, which it names"
    ASSUMED_INDEX = "a column of numbers was left out, because it runs like an index"
    ASSUMED_HEADER = "a row of numbers was left out, because it runs like a header"
    ASSUMED_ANNOTATION = (
        "rows or columns such as m/z and retention time were left out of the samples"
    )
    SUSPECTED_INDEX = "the first column was kept as data, but could be an index"
    SUSPECTED_HEADER = "the first row was kept as data, but could be a header"
    SUSPECTED_CORRELATIONS = (
        "an empty diagonal was filled with ones; or a triangle was taken as a covariance, but may "
        "lack such a diagonal"
    )
    SUSPECTED_ANNOTATION = (
        "a column or row that was kept is named like a coordinate, a length, a mass or a counter; "
        "or under `clr`, it is the total of the others"
    )
    SUSPECTED_MISSING_MARKER = (
        "a value such as -200, -99.99, -32767 or 9.96921e36 lies far from the rest of its column"
    )
    MATCHED_BY_POSITION = (
        "both sides have labels, but they do not agree, so the rows or columns were paired in "
        "order; it shows a label from each"
    )
    DATES_AS_VARIABLES = "the variables are named by dates or years, so `layout` may be wrong"
    SAMPLES_IN_COLUMNS = (
        "the file is of a kind that has a row for each gene or feature, and `layout` was not set"
    )
    PIVOTED = "the table was long, and it says which three columns were used"
    ALIGNED_DATES = "each series had dates of its own, and the rows were matched by those"
    DIFFERING_DATES = "two columns of dates differ, and the rows were kept as they stood"
    DATES_AS_SAMPLES = "a JSON object's keys were dates, so each was taken as a sample"
    ABBREVIATED_NUMBERS = "K, M, B or T after a number was read as a thousand, a million and so on"
    MARKED_NUMBERS = "flags, stars, a currency or a unit were taken off numbers; it names them"
    UNREAD_NUMBERS = "a column was left out as labels, though its cells are mostly digits"
    ASSUMED_ENCODING = "text that is not UTF-8 was read as Windows-1252"


WARNINGS = {kind.code: kind for kinds in (FitWarning, FileWarning) for kind in kinds}
