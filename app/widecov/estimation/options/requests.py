"""The options of each kind of request. Their descriptions go into the OpenAPI document."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

import orjson
from pydantic import BeforeValidator, Field

from widecov.core.comparison import Validation
from widecov.core.treatments.pipeline import Recipe
from widecov.estimation.inputs.missing_values import MissingPolicy
from widecov.estimation.inputs.transforms import CHANGES, Logs, Transform
from widecov.estimation.options.method_choice import (
    HalfLife,
    MethodChoice,
    MethodName,
    MethodOptions,
    name_or,
)
from widecov.estimation.options.parsing import NOT_BOOLEAN, OptionsModel, as_list, unboxed
from widecov.formats.delimited import DELIMITERS
from widecov.formats.registry import WRITABLE
from widecov.vocabulary.outputs import OUTPUTS

if TYPE_CHECKING:
    OutputName = str
    FormatName = str
    DelimiterName = str
else:
    OutputName = Literal[*OUTPUTS]
    FormatName = Literal[*WRITABLE]
    DelimiterName = Literal[*DELIMITERS]


def split_list(value: Any) -> Any:
    """Parse a list from text: comma-separated, or JSON if items hold commas or parameters."""
    if not isinstance(value, str):
        return [unboxed(item) for item in as_list(value)]
    if value.lstrip().startswith("["):
        try:
            return orjson.loads(value)
        except orjson.JSONDecodeError:
            pass
    return [item.strip() for item in value.split(",")]


def _delimiter_name(value: Any) -> Any:
    """Convert a delimiter such as ";" to its name, and leave any other value as it is."""
    return next((name for name, mark in DELIMITERS.items() if mark == value), value)


def _decimal_name(value: Any) -> Any:
    """Convert "." or "," to "point" or "comma", and leave any other value as it is."""
    return "point" if value == "." else "comma" if value == "," else value


LISTED = BeforeValidator(split_list)
Word = Annotated[str, Field(coerce_numbers_to_str=True)]
Count = Annotated[int, Field(ge=1, le=2**31 - 1), NOT_BOOLEAN]


class _Ordered(OptionsModel):
    """The option `order`, by rows or by columns, which reading and writing raw bytes share."""

    order: Literal["C", "F"] = Field(
        "C",
        description="The order of raw bytes, both sent and returned. `C` is by rows. `F` is by "
        "columns, as MATLAB, R and Julia hold a matrix.",
    )


class ReadOptions(_Ordered):
    """The options that say how a body is to be read."""

    shape: Annotated[Annotated[list[Count], Field(min_length=2, max_length=2)] | None, LISTED] = (
        Field(None, description="The numbers of rows and columns of raw bytes, as `n,p`.")
    )
    dtype: Literal[
        "float64", "float32", "float16", "int64", "int32", "int16", "int8",
        "uint64", "uint32", "uint16", "uint8", "complex128", "complex64",
    ] = Field("float64", description="The numeric type of raw bytes.")  # fmt: skip
    delimiter: Annotated[DelimiterName | None, BeforeValidator(_delimiter_name)] = Field(
        None, description="The mark between the cells of a text table. Detected when absent."
    )
    decimal: Annotated[Literal["point", "comma"] | None, BeforeValidator(_decimal_name)] = Field(
        None, description="The decimal mark of a table. Detected when absent."
    )
    encoding: str | None = Field(
        None,
        max_length=40,
        description="A text file's encoding, such as `cp1252`. Detected when absent.",
    )
    header: bool | None = Field(
        None, description="Whether a table's first row names its columns. Detected when absent."
    )
    index: bool | None = Field(
        None, description="Whether a table's first column labels its rows. Detected when absent."
    )
    skip_rows: Annotated[int, Field(ge=0, le=2**31 - 1), NOT_BOOLEAN] = Field(
        0, description="How many rows to skip at the top of a table."
    )
    sheet: str | None = Field(
        None, description="The sheet of a workbook to read. When absent, the first that has data."
    )
    table: Count = Field(
        1, description="Which table to read from a file that has several, counting from 1."
    )
    pivot: Annotated[list[Word], Field(max_length=3), LISTED] = Field(
        [],
        description="The three columns of a long table, which has one value in each row, as "
        "`SAMPLE,VARIABLE,VALUE`. `none` keeps the table as it is. When absent, a table that is "
        "clearly long is detected.",
    )
    na_values: Annotated[list[Word], Field(max_length=32), LISTED] = Field(
        [], description="Further markers of a missing value, as text or numbers."
    )


class LossOptions(ReadOptions):
    """The options of a request for the losses of one matrix against another."""

    variables: Annotated[list[Word] | None, LISTED] = Field(
        None, description="A name for each variable."
    )


class SampleOptions(LossOptions):
    """The options that choose and treat the data, whichever methods are fitted to them."""

    center: bool = Field(
        True,
        description="Whether to subtract the mean. Set it to false if the mean is known to be "
        "zero.",
    )
    layout: Literal["samples_by_variables", "variables_by_samples"] = Field(
        "samples_by_variables",
        description="Whether the rows of `data` are samples or variables. It applies to `data` "
        "only. Transposed `points` are recognised by their labels.",
    )
    missing: MissingPolicy = Field(
        "error",
        description="What to do about gaps (missing values) in `data`. `error` refuses them. "
        "`drop_samples` and `drop_variables` drop whatever has a gap. `mean` fills a gap with its "
        "variable's mean, and `impute` fills it from the rest of its row. All but `error` first "
        "drop any sample that has no value at all. With returns or differences, that loses the "
        "changes to and from that sample.",
    )
    min_values: Count | None = Field(
        None,
        description="Drop each variable that has fewer values than this, before `missing` treats "
        "the others. Values are counted after `transform`, so 21 prices are 20 returns. A dropped "
        "variable's cells in `points` and `rhs` are ignored.",
    )
    include: Annotated[list[Word], LISTED] = Field(
        [],
        description="The only columns to use: names, numbers from 1, or patterns with `*` and "
        "`?`. The names of variables work in either `layout`.",
    )
    exclude: Annotated[list[Word], LISTED] = Field(
        [], description="Columns to leave out, given as for `include`."
    )

    input: Literal["samples", "covariance"] = Field(
        "samples",
        description="What `data` holds. With `covariance`, it is the sample covariance (divisor n "
        "− 1) or the correlation matrix of `n_samples` rows.",
    )
    n_samples: Annotated[int, Field(ge=2, le=2**31 - 1), NOT_BOOLEAN] | None = Field(
        None,
        description="With `input=covariance`, the number of samples that the matrix was computed "
        "from.",
    )
    periods: Annotated[float, Field(ge=1e-9, le=1e9), NOT_BOOLEAN] = Field(
        1.0,
        description="Scale the estimate to describe the sum of this many samples, so 252 "
        "annualises daily returns. The reply's `parameters` stay those of one sample. Send "
        "`truth` for one sample too, since it is scaled for you. In a comparison it scales "
        "`portfolio_volatility` and `losses`, and the ranking stays that of single samples.",
    )

    transform: Transform = Field(
        "none",
        description="How to transform the values first. `returns`, `log_returns` and "
        "`differences` turn prices or levels into changes, in time order. They are not applied to "
        "`points`, so send those as changes. `log` and `clr` (the centred log-ratio: the log, "
        "less each sample's mean log) suit counts and compositions, and are applied to `points` "
        "too.",
    )
    pseudocount: Annotated[float, Field(ge=0, le=1e12), NOT_BOOLEAN] = Field(
        0.0,
        description="A number that is added to every value before `log` or `clr`. Match it to the "
        "units: 0.5 or 1 for counts, and for shares about half of the smallest one above zero.",
    )
    sample_weights: Word | None = Field(
        None,
        description="The name of the column of `data` that holds the samples' weights. You may "
        "send an array of this name instead. A weight of 0 drops its sample.",
    )
    half_life: HalfLife | None = Field(
        None,
        description="Give older samples less weight, which halves over this many samples. The "
        "latest sample weighs most: the newest by date, or else the last row.",
    )
    ddof: Annotated[int, Field(ge=0, le=2**31 - 1), NOT_BOOLEAN] | None = Field(
        None,
        description="The degrees of freedom that the data have already lost, including the "
        "mean's. It is k for the residuals of k regressors. When absent, it is 1 with `center` "
        "and 0 without. It is refused together with `covariates`, whose degrees of freedom are "
        "counted for you.",
    )

    covariates: Annotated[list[Word], Field(max_length=1000), LISTED] = Field(
        [],
        description="Columns of `data`, by name or number, whose effect is removed by least "
        "squares. A column of text is a factor, such as a batch. You may send an array of this "
        "name instead. With `layout=variables_by_samples` the names are those of rows, which must "
        "hold numbers.",
    )
    categorical: Annotated[list[Word], Field(max_length=1000), LISTED] = Field(
        [],
        description="The covariates and `exposures`, by name or number, whose numbers are codes "
        "of groups and not quantities.",
    )

    if TYPE_CHECKING:  # each subclass has its own wording
        standardize: bool
        robust: bool | None

    def changed(self) -> set[str]:
        """Return the names of the options that are not at their defaults."""
        fields = type(self).model_fields
        return {
            name
            for name in self.model_fields_set
            if (value := getattr(self, name)) != (default := fields[name].default)
            and not (value is False and default is None)
        }

    @property
    def recipe(self) -> Recipe:
        """The treatments to repeat on each fold: centring, filling gaps, scaling and so on."""
        fill = self.missing if self.missing in ("mean", "impute") else None
        return Recipe(self.center, fill, self.ddof, bool(self.robust), self.standardize)

    @property
    def follows_time(self) -> bool:
        """Whether some option needs the samples oldest first."""
        return bool(self.half_life) or self.takes_changes

    @property
    def takes_changes(self) -> bool:
        """Whether `transform` turns levels into changes, which uses up one sample."""
        return self.transform in CHANGES

    @property
    def logs(self) -> Logs | None:
        """The logarithm that `transform` asks for, if it asks for one."""
        is_log = self.transform in ("log", "clr")
        return Logs(self.pseudocount, self.transform == "clr") if is_log else None

    @property
    def applied_options(self) -> dict[str, Any]:
        """The options that a reply echoes; `pseudocount`, `periods` and `input` only if set."""
        applied_options = {"standardize": self.standardize, "robust": bool(self.robust)}
        defaults = {"pseudocount": 0, "periods": 1, "input": "samples"}
        used = {key: own for key, usual in defaults.items() if (own := getattr(self, key)) != usual}
        return {**applied_options, "transform": self.transform, **used}

    @property
    def transposed(self) -> bool:
        """Whether the rows of `data` are variables, and its columns samples."""
        return self.layout == "variables_by_samples"


class FitOptions(SampleOptions, MethodOptions):
    """The options of a fit: the data's treatments, the method and its parameters."""

    method: MethodName = Field(
        "cholesky",
        description="The estimator. `blend` suits most real data. `GET /v1/methods` lists them "
        "all.",
    )


class PreviewOptions(FitOptions):
    """The options of a preview, which shows the data as a fit with the same options reads them."""


class OutputOptions(_Ordered):
    """The options that say which outputs are wanted, and in which format."""

    may_be_empty = ("outputs",)

    outputs: Annotated[Annotated[list[OutputName], Field(max_length=32)] | None, LISTED] = Field(
        None,
        description="What to compute. When absent, `covariance` and `precision`, or `covariance` "
        "alone for a format that holds one array. A model and the command line default to "
        "`mahalanobis` if `points` is sent, and to `solution` if `rhs` is.",
    )
    subset: Annotated[list[Word], LISTED] = Field(
        [],
        description="Return the outputs for these variables only, in this order: names, patterns, "
        "or numbers from 1. The fit still uses all variables. `variables` and `mean` are cut too, "
        "as are the vectors of `components`, and `links` are sought within the subset. Distances "
        "and eigenvalues stay those of all the variables, and a band of `factors` cannot be cut.",
    )
    top: Annotated[int, Field(ge=1, le=100_000), NOT_BOOLEAN] | None = Field(
        None, description="How many `links` (100 when absent) or `components` (10) to return."
    )
    count: Annotated[int, Field(ge=1, le=10_000_000), NOT_BOOLEAN] | None = Field(
        None, description="How many `draws` to return; 100 when absent."
    )
    seed: Annotated[int, Field(ge=0, le=2**63 - 1), NOT_BOOLEAN] | None = Field(
        None,
        description="The random seed of `draws`; 0 when absent. The same seed gives the same "
        "draws.",
    )
    format: FormatName | None = Field(
        None,
        description="The format of the reply. It overrides the `Accept` header. With neither, the "
        "reply is JSON.",
    )


class EstimateOptions(OutputOptions, FitOptions):
    """The options of an estimate, which is a fit and its outputs in one request."""


class BatchOptions(EstimateOptions):
    """The options of a batch: those of an estimate, and how the data are cut into problems."""

    shape: Annotated[Annotated[list[Count], Field(min_length=2, max_length=3)] | None, LISTED] = (
        Field(None, description="The shape of raw bytes, as `b,n,p` or `n,p`.")
    )
    window: Annotated[int, Field(ge=2, le=2**31 - 1), NOT_BOOLEAN] | None = Field(
        None,
        description="Make a problem of each run of this many consecutive samples. Windows follow "
        "the dates and start at the oldest row. Rows after the last whole window are not used.",
    )
    step: Count | None = Field(
        None,
        description="How many samples lie between the starts of two successive windows; 1 when "
        "absent.",
    )
    by: Word | None = Field(
        None,
        description="Make a problem of each group of samples that share a label in this column of "
        "`data`, given by name or by number from 1. Labels are compared as they are written, and "
        "groups keep the order in which they first appear. With `window`, each group has its own "
        "windows, labelled `GROUP / DATE`.",
    )

    @property
    def follows_time(self) -> bool:
        """Whether the samples must be oldest first, as they also must for a `window`."""
        return super().follows_time or self.window is not None


class UseOptions(OutputOptions, ReadOptions):
    """The options for applying a stored model: its outputs, and how the rows are read."""


class CompareOptions(SampleOptions):
    """The options of a comparison: the data's treatments, the methods and the validation."""

    methods: Annotated[
        Annotated[
            list[Annotated[MethodChoice, name_or(MethodChoice)]], Field(min_length=1, max_length=32)
        ]
        | None,
        LISTED,
    ] = Field(
        None,
        description="The methods to rank. Each is a name, or an object with `method`, its "
        "parameters, and any `standardize`, `robust`, `half_life` and `knowledge` of its own. "
        "When absent, all that can run are ranked, with two exceptions that the reply's "
        "`left_out` names. `graphical_lasso` is left out if it would take longer than all the "
        "others together. So is `blend`, but only up to 2,500 variables and if no `prior`, "
        "`coordinates` or `exposures` was sent.",
    )
    standardize: bool = Field(
        False,
        description="The `standardize` of every compared method that does not set its own.",
    )
    robust: bool | None = Field(
        None, description="The `robust` of every compared method that does not set its own."
    )
    validation: Validation = Field(
        "folds",
        description="How rows are held out. `folds` scores each of five contiguous blocks of rows "
        "by a fit on the other four. `forward` scores the second half of the rows in five blocks, "
        "each by a fit on earlier rows alone.",
    )

    @property
    def ranks_half_lives(self) -> bool:
        """Whether some method has a `half_life` of its own."""
        return any(choice.half_life for choice in self.methods or ())

    @property
    def follows_time(self) -> bool:
        """Whether the samples must be oldest first, as they also must for forward validation."""
        return super().follows_time or self.validation == "forward" or self.ranks_half_lives


Options = TypeVar("Options", bound=ReadOptions)
