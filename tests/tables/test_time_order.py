"""Dated rows in any order give what the same rows give oldest first, or a word on why not."""

import io

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import assert_close, gaussian
from tests.support.files import workbook
from tests.support.replies import estimate, said

N = 40
PRICES = pd.DataFrame(100 * np.exp(0.02 * gaussian(N, 4).cumsum(0)), columns=list("abcd")).round(2)
RETURNS = PRICES.pct_change().mean().to_numpy()
DAYS = pd.bdate_range("1999-12-06", periods=N)
HOURS = pd.date_range("2024-12-30 21:30", periods=N, freq="90min")
MONTHS = pd.date_range("1967-09-01", periods=N, freq="MS")
QUARTERS = pd.period_range("1995Q3", periods=N, freq="Q")
ORDERS = {
    "oldest first": np.arange(N),
    "newest first": np.arange(N)[::-1],
    "shuffled": np.random.default_rng(0).permutation(N),
}
GERMAN = {"Dec": "Dez", "Jan": "Jän"}
SPELLINGS = {
    **{
        spelling: DAYS.strftime(spelling)
        for spelling in (
            *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y"),
            *("%m/%d/%y", "%d.%m.%y", "%b %d, %Y", "%B %d %Y", "%d %b %Y", "%d-%b-%y", "%d%b%Y"),
            *(
                "%A, %B %d, %Y",
                "%Y-%b-%d",
                "%Y%m%d",
                "%d%m%Y",
                "%Y年%m月%d日",
                "%Y년 %m월 %d일",
                "%Y-%j",
            ),
        )
    },
    **{
        spelling: HOURS.strftime(spelling)
        for spelling in (
            *(
                "%Y-%m-%d %H:%M",
                "%Y-%m-%dT%H:%M:%S.%fZ",
                "%m/%d/%Y %I:%M:%S %p",
                "%d.%m.%Y %H.%M.%S",
            ),
            *("%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%a %b %d %H:%M:%S UTC %Y", "%Y年%m月%d日 %H時%M分"),
        )
    },
    **{
        s: MONTHS.strftime(s)
        for s in ("%Y-%m", "%Y%m", "%b-%y", "%B %Y", "%m/%Y", "%YM%m", "%Y年%m月")
    },
    "no padding": [f"{day.month}/{day.day}/{day.year}" for day in DAYS],
    "mixed": [day.strftime("%d/%m/%Y" if day.day > 12 else "%Y-%m-%d") for day in DAYS],
    "German": [f"{day.day}. {GERMAN[f'{day:%b}']} {day.year}" for day in DAYS],
    "clocks go back": pd.date_range("2024-11-03", periods=N, freq="20min", tz="US/Eastern").astype(
        str
    ),
    "German months": MONTHS.strftime("%b-%y").str.replace("Dec", "Dez").str.replace("Oct", "Okt"),
    "hard spaces": [DAYS[0].strftime("%b\u00a0%d,\u00a0%Y"), *DAYS[1:].strftime("%b %d, %Y")],
    "fiscal years": [f"FY{year}" for year in range(1980, 2020)],
    "seasons": [f"{year}/{(year + 1) % 100:02}" for year in range(1980, 2020)],
    "weeks": pd.period_range("2020-01-06", periods=N, freq="W").astype(str),
    "R's names": DAYS.strftime("X%Y.%m.%d"),
    "month.year": MONTHS.strftime("%m.%Y"),
    "military time": HOURS.strftime("%Y-%m-%d %H%M"),
    "afternoons": HOURS.strftime("%Y/%m/%d %p %I:%M")
    .str.replace("AM", "上午")
    .str.replace("PM", "下午"),
    ".NET": [f"/Date({moment})/" for moment in DAYS.as_unit("ms").asi8],
    "quarters": QUARTERS.astype(str),
    "quarter first": QUARTERS.strftime("Q%q %Y"),
    "epoch ms": DAYS.as_unit("ms").asi8,
    "epoch s": DAYS.as_unit("s").asi8,
    "spreadsheet days": (DAYS - pd.Timestamp("1899-12-30")).days,
}


def dated(labels, order="newest first", name="date"):
    return PRICES.set_index(pd.Index(labels, name=name)).iloc[ORDERS[order]]


def as_long(frame):
    return frame.rename_axis(columns="ticker").stack().rename("close").reset_index()


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_in_every_order_wide_long_and_on_its_side(spelling):
    for order in ORDERS:
        frame = dated(SPELLINGS[spelling], order)
        texts = [(frame.to_csv(), {}), (as_long(frame).to_csv(index=False, sep=";"), {})]
        texts += [(frame.to_csv(), {"include": "a,b,c,d"})]
        corner = "Date" if spelling in ("%d%m%Y", "spreadsheet days", "month.year") else "ticker"
        texts += [(frame.T.rename_axis(corner).to_csv(), {"layout": "variables_by_samples"})]
        for text, options in texts:
            result = estimate(text, transform="returns", **options)
            assert_close(result.mean, RETURNS)
            assert ("unordered_dates" in said(result)) == (order != "oldest first")
            assert ("newest_first" in said(result)) == (order == "newest first")


@pytest.mark.parametrize("order", ["newest first", "shuffled"])
@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        HOURS.tz_localize("Asia/Tokyo"),
        DAYS.date,
        QUARTERS,
        MONTHS.to_period(),
        range(1980, 2020),
    ],
    ids=["days", "zoned", "objects", "quarters", "months", "years"],
)
def test_typed_dates(server, labels, order):
    frame = dated(labels, order, "year" if isinstance(labels, range) else None)
    assert_close(estimate(frame, transform="returns").mean, RETURNS)
    assert_close(server.estimate(frame.to_parquet(), transform="returns").json()["mean"], RETURNS)


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records", "xlsx"])
def test_json_and_workbooks(server, orient):
    frame = dated(DAYS.as_unit("ms").asi8, "shuffled")
    if orient == "xlsx":
        body = workbook(data=[["when", *PRICES], *dated(DAYS.date).reset_index().values.tolist()])
    else:
        body = (frame.reset_index() if orient == "records" else frame).to_json(orient=orient)
    assert_close(server.estimate(body, transform="returns").json()["mean"], RETURNS)


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
        {"id": None, "Date": "%m/%d/%Y", "Time": "%I:%M %p"},
        {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
        {"#YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
        {"YEAR": "%Y", "DOY": "%j", "HR": "%H"},
        {"date": "%Y-%m-%d", "hour": "%H"},
        {"Date": "%Y%m%d", "Time": "%H%M"},
        {"Date": "%Y-%m-%d", "Time": "%H%M%S"},
        {"Date": "%d/%m/%Y", "Heure": "%Hh%M"},
    ],
    ids=str,
)
def test_dates_in_several_columns(columns):
    parts = {k: HOURS.strftime(v) if v else [f"s{i}" for i in range(N)] for k, v in columns.items()}
    for order in ORDERS.values():
        text = pd.DataFrame(parts).join(PRICES).iloc[order].to_csv(index=False)
        assert_close(estimate(text, transform="returns").mean, RETURNS)
        assert estimate(text).variables == list(PRICES)


@pytest.mark.parametrize("order", ["newest first", "shuffled"])
@pytest.mark.parametrize(
    "options",
    [{"half_life": 9}, {"transform": "log_returns"}, {"transform": "differences", "half_life": 9}],
    ids=str,
)
def test_weights_and_covariates_stay_with_their_rows(order, options):
    rows, random = ORDERS[order], np.random.default_rng(1)
    weights, batch, dose = random.uniform(1, 3, N), np.arange(N) % 3, random.normal(size=(N, 1))
    frame = dated(DAYS, "oldest first").assign(w=weights, batch=np.array(list("xyz"))[batch])
    frame.iloc[7, 1] = np.nan
    options |= {"missing": "drop_samples", "outputs": "covariance"}

    def as_columns(rows):
        return estimate(frame.iloc[rows], sample_weights="w", covariates="batch", **options)

    def as_arrays(rows, kept):
        arrays = {"sample_weights": weights[kept], "covariates": dose[kept]}
        return estimate(frame.iloc[rows, :4], **arrays, **options)

    plain = np.arange(N)
    assert_close(as_columns(rows).covariance, as_columns(plain).covariance)
    assert_close(as_arrays(rows, rows).covariance, as_arrays(plain, plain).covariance)
    if "transform" in options:  # which leaves the oldest row without need of any
        assert_close(as_arrays(rows, rows[rows > 0]).covariance, as_arrays(plain, plain).covariance)


def test_forward_validation_and_stored_models(server):
    def scores(order):
        reply = widecov.compare(dated(DAYS, order), ["oas"], validation="forward")
        return reply["results"][0]["log_likelihood"]

    assert scores("shuffled") == pytest.approx(scores("oldest first"))
    frame = dated(SPELLINGS["%b %d, %Y"])
    for text in (frame.to_csv(), as_long(frame).to_csv(index=False)):
        assert_close(server.job(server.fit(text, transform="returns"))["mean"], RETURNS)


def test_no_row_moves_unless_an_option_needs_it():
    result = estimate(
        dated(DAYS, "shuffled").assign(a=np.r_[np.nan, np.arange(N - 1) % 7]), missing="mean"
    )
    assert "unordered_dates" not in said(result)
    for labels in ([f"s{N - i}" for i in range(N)], range(N, 0, -1), range(70_000, 70_000 - N, -1)):
        result = estimate(dated(labels, "oldest first", "id"), transform="returns")
        assert (np.allclose(result.mean, RETURNS), "unordered_dates" in said(result)) == (
            True,
            False,
        )


EARLY = [f"{month}/{day}/2024" for month in range(1, 6) for day in range(1, 9)]


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (EARLY, "two ways"),
        (EARLY[::-1], "may run newest first"),
        (DAYS[::-1].strftime("%b %d"), "no year"),
        (HOURS[::-1].strftime("%H:%M"), "no year"),
        (["2024-02-30", *DAYS[:0:-1].astype(str)], "'2024-02-30' is no date"),
        ([*DAYS[:20].astype(str)] * 2, "repeat"),
        (DAYS[:20].repeat(2), "repeat"),
        ([f"day {N - row} of Lent" for row in range(N)], "cannot be read as a date"),
    ],
)
def test_dates_that_cannot_be_sorted_are_left_and_explained(labels, words):
    result = estimate(dated(labels, "oldest first").to_csv(), transform="returns")
    assert_close(result.mean, RETURNS)
    assert words in said(result)["unordered_dates"]


def test_an_ambiguity_that_changes_no_order_is_not_warned_of():
    result = estimate(dated(MONTHS.strftime("%m/%d/%Y")).to_csv(), transform="returns")
    assert_close(result.mean, RETURNS)
    assert "unordered_dates" not in said(
        estimate(dated(HOURS.strftime("%H:%M"), "oldest first"), half_life=9)
    )


def blocks(titles, spelling="%m/%d/%Y", spacer=True, backward=False, sep=","):
    """Each series lacks a day of its own. `titles` gives its rows of header."""
    parts = []
    for place, name in enumerate(PRICES):
        own = PRICES[name].drop(3 + 4 * place) if place else PRICES[name]
        rows = [[f"{DAYS[row]:{spelling}}", value] for row, value in own.items()]
        part = pd.DataFrame([*titles(name), *rows[:: -1 if backward else 1]])
        parts.append(part.assign(spacer="") if spacer else part)
    return pd.concat(parts, axis=1).to_csv(index=False, header=False, sep=sep)


TITLES = {
    "one row": lambda name: [["Date", name]],
    "in each name": lambda name: [[f"{name} date", f"{name} close"]],
    "above the dates": lambda name: [[name, ""], ["Date", "PX_LAST"]],
    "above the values": lambda name: [["", name], ["Date", "PX_LAST"]],
    "in place of Date": lambda name: [[name, "Close"]],
}


@pytest.mark.parametrize("titles", TITLES)
@pytest.mark.parametrize("spacer", [False, True])
@pytest.mark.parametrize(
    "style",
    [{}, {"spelling": "%Y%m%d"}, {"spelling": "%d.%m.%Y", "sep": ";", "backward": True}],
    ids=str,
)
def test_series_with_dates_of_their_own_are_aligned(titles, spacer, style):
    text, gappy = blocks(TITLES[titles], spacer=spacer, **style), PRICES.copy()
    for place in range(1, 4):
        gappy.iloc[3 + 4 * place, place] = np.nan
    options = {"transform": "returns", "missing": "drop_samples"}
    result = estimate(text, **options)
    assert_close(result.variances, estimate(gappy, **options).variances)
    assert [name[0] for name in result.variables] == list(PRICES)
    assert {"aligned_dates", "ignored_columns"} <= said(result).keys()


def test_aligned_series_in_a_frame_and_their_errors():
    text = blocks(TITLES["one row"])
    frame = pd.read_csv(io.StringIO(text))
    assert_close(estimate(frame, missing="mean").mean, estimate(text, missing="mean").mean)
    mirrored = estimate(frame.iloc[:, ::-1].dropna(axis=1, how="all"), missing="mean")
    assert_close(mirrored.mean[::-1], estimate(text, missing="mean").mean)
    undated = (
        frame.assign(lone=np.sin(np.arange(N))).iloc[:, np.r_[12, :11]].dropna(axis=1, how="all")
    )
    assert "differing_dates" in said(estimate(undated, missing="mean"))
    assert estimate(text, missing="mean", exclude="5").variables == ["a", "c", "d"]
    for faulty, words in (
        (text, "'12/15/1999', column 5 .'b'. .which has no row"),
        (text.replace(f",{PRICES.d[20]},", ",oops,"), "'oops' at row 21, column 11"),
        (text.replace("12/07/1999", "12/06/1999", 1), "row 3 repeats '12/06/1999'"),
    ):
        with pytest.raises(widecov.WidecovError, match=words):
            estimate(faulty)


def test_two_facts_about_one_sample_are_not_aligned():
    frame = PRICES.copy()
    frame.insert(0, "admitted", DAYS)
    frame.insert(2, "discharged", DAYS.shift(1))
    result = estimate(frame.to_csv(index=False))
    assert (result.n_samples, "differing_dates" in said(result)) == (N, True)
    for lead in ({}, {"id": [f"p{row}" for row in range(N)]}, {"age": np.arange(N) * 7 % 50}):
        visits = pd.DataFrame(
            {**lead, "visit1": DAYS, "w1": PRICES.a, "visit2": DAYS.shift(1), "w2": PRICES.b}
        )
        assert estimate(visits.to_csv(index=False)).n_samples == N


def test_series_are_aligned_whatever_the_index():
    text = blocks(TITLES["one row"], spacer=False)
    expected = estimate(text, missing="mean").mean
    assert_close(
        estimate(pd.read_csv(io.StringIO(text), index_col=0), missing="mean").mean, expected
    )
    assert_close(estimate(text, missing="mean", index=False).mean, expected)
    assert_close(estimate(text, include="b").mean, expected[1:2])  # with no date but its own


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    "other", [DAYS[ORDERS["shuffled"]].shift(300, "D"), DAYS[0]], ids=["maturity", "as of"]
)
def test_of_several_columns_of_dates_the_samples_own_decides(order, other):
    frame = dated(DAYS, order, "Date").assign(other=other)
    for data in (
        frame,
        frame.rename_axis(None),
        frame.reset_index().iloc[:, np.r_[5, :5]].to_csv(index=False),
    ):
        assert_close(estimate(data, transform="returns").mean, RETURNS)
    assert_close(
        estimate(PRICES.assign(other=other), transform="returns", exclude="other").mean, RETURNS
    )


def test_years_beside_named_months():
    frame = pd.DataFrame({"Year": MONTHS.year, "Month": MONTHS.strftime("%B")}).join(PRICES)[::-1]
    for options in ({}, {"include": "a,b,c,d"}):
        assert_close(
            estimate(frame.to_csv(index=False), transform="returns", **options).mean, RETURNS
        )


@pytest.mark.parametrize("order", ["oldest first", "newest first"])
def test_local_times_keep_their_order_when_the_clocks_go_back(order):
    times = pd.date_range("2024-11-03", periods=N, freq="15min", tz="US/Eastern").tz_localize(None)
    result = estimate(dated(times, order), transform="returns")
    assert_close(result.mean, RETURNS)
    assert ("unordered_dates" in said(result)) == (order == "newest first")


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%m/%d/%Y", "%Y%m%d", "epoch ms"])
def test_weights_find_their_dates_in_another_spelling(spelling):
    weights, text = pd.Series(np.arange(1.0, N + 1), DAYS), dated(SPELLINGS[spelling]).to_csv()
    assert_close(estimate(text, sample_weights=weights).mean, np.average(PRICES, 0, weights))
    with pytest.raises(widecov.WidecovError, match="not those of the samples"):
        estimate(text, sample_weights=weights.shift(1, "B"))


@pytest.mark.parametrize("order", ORDERS)
def test_calendar_features_beside_a_whole_date(order):
    frame = dated(HOURS, "oldest first").assign(year=HOURS.year, month=HOURS.month, hour=HOURS.hour)
    result = estimate(frame.iloc[ORDERS[order]], transform="differences")
    assert_close(result.mean[:4], PRICES.diff().mean().to_numpy())
    assert "hour" in result.variables
    split = pd.DataFrame({"date": HOURS.normalize(), "hour": HOURS.hour}).join(PRICES)
    split = split.iloc[ORDERS[order]].reset_index(drop=True)
    assert_close(estimate(split, transform="returns").mean, RETURNS)
