"""Missing values: marking them, warning of look-alikes, and refusing or dropping them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.core.treatments.pipeline import design_of
from widecov.errors import UnusableError
from widecov.tables.grids.cells import are_non_detects
from widecov.tables.timeline import are_all_dates, are_all_years
from widecov.vocabulary.warnings import FileWarning, FitWarning

MissingPolicy = Literal["error", "drop_samples", "drop_variables", "mean", "impute"]

_COMMON_MARKERS = (
    *(99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999, 1e20, 1e30),
    # The fill values of NetCDF, GrADS and GIS files, and the ends of the integer types.
    *(9.96921e36, 9.99e8, 9.99e33, 1e35, 1e36, 1e37, 3.4028234663852886e38),
    *(32767, 32768, 65535, 2147483647, 2147483648),
)
# Such as -7999, -200, -666 and 8888. Surveys count their positive codes down from 999, to 777.
_MADE_UP = re.compile(r"-?(\d?999+|777+|888+)|-(\d)\2\2+|-\d00+")
_LEAST_MARKER = 9
_MEASURED = 8  # values, from which a column's sign means something


def _as_float32(marker: float) -> float:
    """Round a missing-value marker to float32, unless it is too large or small for that."""
    return float(np.float32(marker)) if 1e-30 < abs(marker) < 1e38 else marker


def _equals_marker(values: NDArray[Any], marker: float) -> NDArray[np.bool_]:
    """Mark the values that equal a marker, as it is or as it would be rounded to float32."""
    if values.dtype.kind == "c":  # a fill value stands in the real part, or in both
        is_plain: NDArray[np.bool_] = values.imag == 0
        return _equals_marker(values.real, marker) & (
            _equals_marker(values.imag, marker) | is_plain
        )
    with np.errstate(over="ignore"):
        equal: NDArray[np.bool_] = (values == marker) | (values == _as_float32(marker))
    return equal


def mark_missing(data: Dataset, markers: Sequence[float]) -> Dataset:
    """Return the data with NaN in place of every value that equals one of the markers."""
    for marker in markers:
        if (found := _equals_marker(data.values, marker)).any():
            data = replace(data, values=np.where(found, np.nan, data.values))
    return data


_LOOKALIKES = np.unique([*_COMMON_MARKERS, *map(_as_float32, _COMMON_MARKERS)])


def may_hold_markers(lows: NDArray[Any], highs: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the tables that may hold a missing-value marker such as -999, erring toward yes.

    It is a quick precheck for `warn_of_markers`, from each column's least and greatest value (… ×
    p).
    """
    sizes = np.abs(np.concatenate([lows, highs], axis=-1), dtype=np.float64)
    if not (large := sizes >= _LEAST_MARKER).any():
        return np.zeros(sizes.shape[:-1], dtype=bool)
    near = _LOOKALIKES[np.searchsorted(_LOOKALIKES[:-1], sizes)] == sizes
    near |= large & (lows.itemsize < 4)  # where a marker has been rounded further
    ends = np.fmin.reduce(lows, axis=-1), np.fmax.reduce(highs, axis=-1)
    whole = (np.trunc(ends[0]) == ends[0]) | (np.trunc(ends[1]) == ends[1])
    return np.asarray(near.any(axis=-1) | (whole & large.any(axis=-1)))


def warn_of_markers(data: Dataset) -> Dataset:
    """Warn of a value such as -99.99 that is an extreme of its variable, far from the rest."""
    if data.values.dtype.kind == "c":  # a marker is a real number
        real = replace(data, values=data.values.real)
        return replace(data, notices=warn_of_markers(real).notices)
    lows, highs = data.extremes
    if data.has_gaps:
        lows, highs = np.fmin.reduce(data.values), np.fmax.reduce(data.values)
    if not may_hold_markers(lows, highs):
        return data
    for sign, extreme, extremes in ((-1, np.fmin, lows), (1, np.fmax, highs)):
        furthest = np.fmax.reduce(sign * extremes.astype(np.float64)) * 1.001
        markers = [sign * value for value in _COMMON_MARKERS if value <= furthest]
        outermost = float(extreme.reduce(extremes))
        if outermost not in markers and _could_mark_gaps(data.values, outermost, sign):
            markers.append(outermost)
        for marker in markers:
            suspects = _equals_marker(extremes, marker)
            spikes = _count_spikes(data.values, extremes, suspects)
            if spikes and spikes > _spikes_by_chance(data.values, extremes, marker):
                message = (
                    f"{_shown(marker)} was taken as a value in {data.variables.listing(suspects)}, "
                    f"but it often marks a gap. If it does here, set na_values={_shown(marker)}."
                )
                data = data.with_notices(FileWarning.SUSPECTED_MISSING_MARKER(message))
    return data


def _could_mark_gaps(values: NDArray[Any], outermost: float, sign: int) -> bool:
    """Tell whether the table's lowest or highest value is round, or negative and repeated."""
    if not (outermost.is_integer() and _LEAST_MARKER <= sign * outermost < 1e15) or len(values) < 4:
        return False
    if _MADE_UP.fullmatch(f"{outermost:.0f}"):
        return True
    return sign < 0 and len(values) >= _MEASURED and int(np.sum(values == outermost)) > 1


def _shown(marker: float) -> str:
    """Write a marker in as few digits as read back as the same number."""
    return f"{marker:g}" if float(f"{marker:g}") == marker else repr(marker)


def _count_spikes(values: NDArray[Any], extremes: NDArray[Any], among: NDArray[np.bool_]) -> float:
    """Count the columns in `among` whose extreme lies far from their other values.

    Where there are many, the count is scaled up from the first fifty.
    """
    columns = np.flatnonzero(among)
    if not len(some := columns[:50]):
        return 0
    return float(_stand_apart(values[:, some], extremes[some]).mean() * len(columns))


def _spikes_by_chance(values: NDArray[Any], extremes: NDArray[Any], marker: float) -> float:
    """Return how many columns could have a lone extreme of exactly `marker` by chance.

    A table of counts has such spikes of every size, and some are bound to fall on 99 or 999. So the
    bound follows from how many there are within a factor of two of the marker.
    """
    ratios = extremes / np.float64(marker)
    near = (ratios > 0.5) & (ratios < 2) & ~_equals_marker(extremes, marker)
    if marker < 0 or (spikes := _count_spikes(values, extremes, near)) < 3:
        return 0
    expected = spikes / (1.5 * marker)
    return float(1 + expected + 4 * expected**0.5)


def _stand_apart(columns: NDArray[Any], extremes: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the columns (n × k) whose extreme (k) lies far from their other values."""
    is_other = (columns != extremes) & np.isfinite(columns)
    others, counts = np.where(is_other, columns, 0).astype(np.float64), is_other.sum(axis=0)
    means = others.sum(axis=0) / np.maximum(counts, 1)
    variances = (((others - means) * is_other) ** 2).sum(axis=0) / np.maximum(counts, 1)
    is_lone_negative = (extremes < 0) & (counts >= _MEASURED) & (others.min(axis=0) >= 0)
    is_far = np.abs(extremes - means) > 5 * np.sqrt(variances)
    return np.asarray(is_lone_negative | (counts == 0) | is_far)


def warn_of_non_detects(data: Dataset, samples: Axis, policy: MissingPolicy) -> Dataset:
    """Warn of cells such as <LOD, which are gaps that hide small values.

    Under missing=error they are refused. Where the `samples` are labelled by dates, one that has
    nothing but ND is a day with no data, as a holiday is.
    """
    if not data.has_gaps or not (found := are_non_detects(data.values)).any():
        return data
    if are_all_dates(samples.names) or are_all_years(samples.names):
        has_no_data = np.isnan(data.values) & ~are_non_detects(data.values, surely=True)
        found[has_no_data.all(axis=1)] = False
    if not found.any():
        return data
    message = (
        f"`data` has values below a limit of detection at {data.where(found)}. Those are the "
        "smallest, and no gaps at random, so filling or dropping them raises the means and lowers "
        "the variances. Better to write a value for each, such as half the limit"
    )
    if policy == "error":
        raise UnusableError("missing_values", f"{message}; or set `missing` all the same.")
    return data.with_notices(FitWarning.NOT_DETECTED(f"{message}."))


def require_finite(
    data: Dataset, name: str, *, allow_gaps: bool = False, may_fill: bool = True
) -> bool:
    """Refuse infinities, and gaps unless they are allowed; return whether there are gaps."""
    if data.is_finite:
        return False
    if (infinite := np.isinf(data.values)).any():
        raise UnusableError(
            "non_finite",
            f"Values must be finite, but `{name}` is infinite or overflows at "
            f"{data.where(infinite)}. Correct those cells, or treat them as gaps with "
            "na_values=inf,-inf.",
        )
    if not allow_gaps:
        others = ", drop_variables, mean or impute" if may_fill else " or drop_variables"
        remedy = (
            f"set missing=drop_samples{others}"
            if name == "data"
            else "ask for `filled` in place of `whitened`, which needs whole points"
            if name == "points"
            else "omit it"
        )
        raise UnusableError(
            "missing_values",
            f"`{name}` has missing values (NaN, null or empty) at "
            f"{data.where(np.isnan(data.values))}. Fill them in, or {remedy}.{_layout_hint(data)}",
        )
    return True


def _layout_hint(data: Dataset) -> str:
    """Return advice to add to a refusal of gaps, if the table is a triangle or on its side."""
    gaps = np.isnan(data.values)
    if len(gaps) == gaps.shape[1] > 2:
        upper = ~np.tri(len(gaps), dtype=bool)
        if np.array_equal(gaps, upper) or np.array_equal(gaps, upper.T):
            return " If it is one triangle of a covariance, set input=covariance and `n_samples`."
    codes = (FileWarning.DATES_AS_VARIABLES.code, FileWarning.SAMPLES_IN_COLUMNS.code)
    return "".join(f" {notice.message}" for notice in data.notices if notice.code in codes)


def refuse_or_drop_empty_samples(
    data: Dataset, samples: Axis, policy: MissingPolicy, *, are_changes: bool
) -> Dataset:
    """Drop the samples that have no value at all, or refuse them under missing=error.

    `samples` are those that were sent, whose labels name them in the message. `are_changes` says
    that a transform has been applied.
    """
    if not data.has_gaps or (data.values.shape[1] == 1 and policy == "error"):
        return data
    gaps = np.isnan(data.values)
    if not (empty := np.asarray(gaps.all(axis=1))).any():
        return data
    shown = samples.only(samples.places_of(data.samples.numbers)).listing(empty)
    if policy == "error":
        count = np.count_nonzero(gaps[~empty])
        raise UnusableError(
            "missing_values",
            f"`data` has missing values (NaN, null or empty) at {data.where(gaps)}. These samples "
            f"have no value at all: {shown}. Set missing=drop_samples to leave them out."
            + " That also drops each sample with another gap; any other `missing` drops just the "
            "empty ones, and then treats those gaps." * bool(count),
        )
    if np.count_nonzero(~empty) < 2:
        raise _nothing_left(f"there is no value at all in {shown}", "data with more samples")
    cause = " A change from or to an empty sample has none." * are_changes
    message = f"Dropped the samples that have no value at all: {shown}.{cause}"
    return data.only_samples(~empty).with_notices(FitWarning.MISSING_VALUES(message))


def apply_min_values(data: Dataset, least: int) -> Dataset:
    """Apply the option `min_values`: drop the variables with fewer than `least` values."""
    counts: NDArray[np.intp] = np.count_nonzero(~np.isnan(data.values), axis=0)
    if (lacking := counts < least).all():
        cause = f"no variable has {least:,} values; the most is {counts.max():,}"
        raise _nothing_left(cause, "a lower `min_values`")
    if not lacking.any():
        return data
    return _without_variables(data, lacking, f"fewer than {least:,} values")


def _without_variables(data: Dataset, dropped: NDArray[np.bool_], fault: str) -> Dataset:
    """Return the data less the `dropped` variables (p), with a warning that names their `fault`."""
    message = (
        f"Dropped the variables with {fault}: {data.variables.listing(dropped)}. Their cells in "
        "`points` and `rhs` are passed over, so a portfolio's risk leaves out those holdings."
    )
    return data.only_variables(~dropped).with_notices(FitWarning.MISSING_VALUES(message))


def refuse_or_drop_gaps(data: Dataset, policy: MissingPolicy, *, may_fill: bool) -> Dataset:
    """Apply the option `missing`. Gaps that are to be filled stay, with a warning."""
    if not require_finite(data, "data", allow_gaps=policy != "error", may_fill=may_fill):
        return data
    gaps = np.isnan(data.values)
    if policy == "drop_variables":
        dropped: NDArray[np.bool_] = np.greater(gaps.sum(axis=0), 0)
        if dropped.all():
            worst = data.samples.label(int(gaps.sum(axis=1).argmax()))
            cause = f"every variable has a gap, and the sample in {worst} has the most"
            raise _nothing_left(
                cause, "missing=mean or drop_samples" if may_fill else "missing=drop_samples"
            )
        return _without_variables(data, dropped, "gaps")

    seen: NDArray[np.intp] = (~gaps).sum(axis=0)
    if seen.min() < 2:
        cause = f"there are fewer than 2 values in {data.variables.listing(seen < 2)}"
        raise _nothing_left(cause, "min_values=2 or more, `exclude`, or missing=drop_variables")
    dropped = gaps.sum(axis=1) >= (1 if policy == "drop_samples" else gaps.shape[1])
    if np.count_nonzero(~dropped) < 2:
        worst = data.variables.label(int(seen.argmin()))
        cause = f"fewer than 2 samples are complete, and {worst} has the most gaps"
        raise _nothing_left(cause, "`min_values`, `exclude`" + " or missing=mean" * may_fill)
    if dropped.any():
        message = f"Dropped the samples with gaps: {data.samples.listing(dropped)}."
        data = data.only_samples(~dropped).with_notices(FitWarning.MISSING_VALUES(message))
    gaps = gaps[~dropped]
    if not gaps.any():
        return data
    count, gappy = np.count_nonzero(gaps), data.variables.listing(gaps.sum(axis=0) > 0)
    message = (
        f"Filled {count:,} gaps with their variable's mean, keeping each observed variance; "
        f"correlations with {gappy} are understated."
        if policy == "mean"
        else f"Filled {count:,} gaps ({gaps.mean():.1%} of the cells) by draws that fit the rest "
        f"of their samples, in {gappy}."
    )
    return data.with_notices(FitWarning.MISSING_VALUES(message))


def require_enough_values(data: Dataset, center: bool) -> None:
    """Refuse a variable with too few values to keep a variance after the regression."""
    if data.has_gaps:
        needed = design_of(data, center).rank + 2
        if (few := np.count_nonzero(~np.isnan(data.values), axis=0) < needed).any():
            cause = (
                f"the covariates need {needed} values, and {data.variables.listing(few)} have fewer"
            )
            raise _nothing_left(cause, f"min_values={needed}, `exclude`, or fewer covariates")


def _nothing_left(cause: str, remedy: str) -> UnusableError:
    """Return the error for data whose missing values leave too little to estimate from."""
    return UnusableError("missing_values", f"No estimate exists: {cause}. Use {remedy}.")
