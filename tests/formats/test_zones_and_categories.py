"""Arrow's types that need more than a cast: times in any zone, keys of bytes, and categories."""

import io
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import widecov
from tests.support.data import assert_close, gaussian
from tests.support.files import arrow
from tests.support.replies import estimate, said
from widecov.formats.arrow import columns

N = 24
VALUES = gaussian(N, 4) * np.linspace(1, 6, N)[:, None]
FRAME = pd.DataFrame(VALUES, columns=[*"abcd"])
TIMES = pa.array(pd.date_range("2024-03-01 21:00", periods=N, tz="UTC"))


def parquet(table):
    pq.write_table(table, buffer := io.BytesIO())
    return buffer.getvalue()


def in_zone(zone):
    return TIMES.cast(pa.timestamp("us", zone))


@pytest.mark.parametrize("write", [arrow, parquet])
@pytest.mark.parametrize("zone", ["Mars/Olympus", "US/Eastern", "../etc", "+25:00"])
def test_dates_in_a_zone_that_is_not_known_are_still_dates(zone, write):
    wide = pa.table({"when": in_zone(zone), **FRAME}).take(np.arange(N)[::-1])
    result = estimate(io.BytesIO(write(wide)), half_life=4)
    assert_close(result.variances, estimate(VALUES, half_life=4).variances)
    assert "newest_first" in said(result)
    long = {"when": in_zone(zone).take(np.arange(N).repeat(4)), "ticker": [*"abcd"] * N}
    long = pa.table(long | {"value": VALUES.ravel()})
    assert_close(estimate(io.BytesIO(write(long))).variances, estimate(VALUES).variances)


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Kolkata"])
def test_pythons_zone_files_give_the_text_that_arrows_do(zone):
    times = pa.chunked_array([in_zone(zone), pa.nulls(1, in_zone(zone).type)])
    assert columns._zoned_times_as_text(times) == [*times.cast(pa.string()).to_pylist()[:-1], ""]


@pytest.mark.parametrize("unit", ["min", "s", "ms", "us"])
def test_short_periods_are_still_dates(unit):
    newest_first = FRAME.set_axis(pd.period_range("2024-03-01", periods=N, freq=unit))[::-1]
    result = estimate(newest_first, half_life=4)
    assert_close(result.variances, estimate(VALUES, half_life=4).variances)


def test_periods_too_short_to_tell_apart_are_warned_of():
    newest_first = FRAME.set_axis(pd.period_range("2024-03-01", periods=N, freq="ns"))[::-1]
    assert "not sorted" in said(estimate(newest_first, half_life=4))["unordered_dates"]


def test_keys_with_no_text_of_their_own_still_tell_samples_apart():
    keys = [uuid.UUID(int=2**127 + k // 4).bytes for k in range(4 * N)]
    for kind in (pa.binary(16), pa.uuid()):
        long = {"sample": pa.array(keys, kind), "gene": [*"abcd"] * N, "value": VALUES.ravel()}
        assert_close(estimate(pa.table(long)).variances, estimate(VALUES).variances)


CODES = np.resize([1, 2, 3], N)
GROUPED = FRAME + np.array([0, 20, 0])[CODES - 1, None]
EXPECTED = estimate(GROUPED, covariates=[f"level {code}" for code in CODES]).variances
WORDS = [f"0{code}" for code in CODES]
CATEGORIES = {
    "pandas, text": pa.table(pd.DataFrame({"batch": pd.Categorical(WORDS)})),
    "pandas, whole numbers": pa.table(pd.DataFrame({"batch": pd.Categorical(CODES)})),
    "pandas, fractions": pa.table(pd.DataFrame({"batch": pd.Categorical(CODES / 2)})),
    "polars": pl.DataFrame({"batch": pl.Series(WORDS, dtype=pl.Categorical)}).to_arrow(),
    "polars enum": pl.DataFrame({"batch": pl.Series(WORDS, dtype=pl.Enum(WORDS[:3]))}).to_arrow(),
    "arrow": pa.table({"batch": pa.array(WORDS).dictionary_encode()}),
}


@pytest.mark.parametrize("write", [arrow, parquet])
@pytest.mark.parametrize("case", CATEGORIES)
def test_categories_are_factors(case, write):
    sheet = whole = CATEGORIES[case]
    for name, column in GROUPED.items():
        whole = whole.append_column(name, pa.array(column))
    for result in (
        estimate(GROUPED, covariates=io.BytesIO(write(sheet))),
        estimate(io.BytesIO(write(whole)), covariates="batch"),
    ):
        assert_close(result.variances, EXPECTED)


def test_categories_from_python_and_the_points_of_their_model():
    series = pl.Series("batch", WORDS, dtype=pl.Categorical)
    for covariates in (series, series.to_frame().lazy(), pa.array(CODES).dictionary_encode()):
        assert_close(estimate(GROUPED, covariates=covariates).variances, EXPECTED)
    whole = pl.from_pandas(GROUPED).with_columns(series)
    model = widecov.fit(whole, method="oas", covariates="batch")
    expected = model.outputs(points=whole).mahalanobis
    assert_close(model.outputs(points=io.StringIO(whole.write_csv())).mahalanobis, expected)


def test_what_is_no_category_stays_a_quantity():
    expected = estimate(GROUPED, covariates=CODES[:, None] * 1.0).variances
    for column in (pa.array(WORDS), pa.array(CODES), pa.array(CODES * 1.0).dictionary_encode()):
        sheet = io.BytesIO(parquet(pa.table({"dose": column})))
        assert_close(estimate(GROUPED, covariates=sheet).variances, expected)
    model = widecov.fit(GROUPED.assign(dose=CODES), method="oas", covariates="dose")
    as_categories = model.outputs(points=GROUPED.assign(dose=pd.Categorical(CODES)))
    assert_close(
        as_categories.mahalanobis, model.outputs(points=GROUPED.assign(dose=CODES)).mahalanobis
    )
