"""Arrays are paired by their labels on either axis, and never by position in silence."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import widecov
from tests.support.data import assert_close, gaussian
from tests.support.files import form
from tests.support.replies import estimate, refusal, said
from tests.support.server import ok, warnings_of
from widecov.tables.labels import UNPAIRED, find_labels

N = 12
SHUFFLE = np.random.default_rng(0).permutation(N)
FACTOR = gaussian(N, 1, seed=1)[:, 0].round(4)
VALUES = (gaussian(N, 4) + 5 * FACTOR[:, None]).round(4)
WEIGHTS = np.linspace(1, 4, N)
EXPECTED = estimate(VALUES, covariates=FACTOR[:, None]).variances


def spelt(pattern):
    return [pattern.format(number) for number in range(1, N + 1)]


def dated(frequency, spelling="%F", start="2021-01-01"):
    return list(pd.date_range(start, periods=N, freq=frequency).strftime(spelling))


def in_zone(zone):
    return list(map(str, pd.date_range("2021-01-01", periods=N, tz=zone)))


ALIKE = {
    "R's dots": (spelt("S.{:02}"), spelt("S-{:02}")),
    "R's X": (spelt("X{}.a"), spelt("{}-a")),
    "case and spaces": (spelt("sample_{}"), spelt("Sample {}")),
    "no separator": (spelt("KO{:02}"), spelt("KO_{}")),
    "lost zeros": (spelt("{:04}"), spelt("{}")),
    "compact days": (dated("B"), dated("B", "%Y%m%d")),
    "month's ends": (dated("ME"), dated("MS")),
    "last trading days": (dated("BME", "%m/%d/%Y"), dated("ME")),
    "compact months": (dated("ME"), dated("MS", "%Y%m")),
    "compact firsts": (dated("ME", "%d.%m.%Y"), dated("MS", "%Y%m%d")),
    "named months": (dated("ME"), dated("MS", "%b %Y")),
    "weeks": (dated("W-FRI", start="2021-01-04"), dated("W-MON", start="2021-01-04")),
    "quarters": (dated("QE"), list(map(str, pd.period_range("2021Q1", periods=N, freq="Q")))),
    "years": (dated("YE"), dated("YS", "%Y")),
    "closing times": (dated("B", "%F 16:00"), dated("B")),
    "a zone east": (in_zone("+09:00"), dated("D")),
    "two zones": (in_zone("+09:00"), in_zone("-05:00")),
}


def table(values, labels, columns, key="id"):
    return pd.DataFrame(values, pd.Index(labels, name=key), columns)


def as_csv(frame):
    return io.StringIO(frame.to_csv(sep=";"))


def as_records(frame):
    """With the labels last, as a language that sorts its keys writes them."""
    plain = frame.reset_index()
    return io.StringIO(plain[[*frame.columns, frame.index.name]].to_json(orient="records"))


@pytest.mark.parametrize(
    ("case", "send"),
    [(case, send) for case in ALIKE for send in (as_csv, pd.DataFrame)]
    + [(case, as_records) for case in ("R's dots", "compact days", "month's ends", "a zone east")],
)
def test_labels_that_differ_trivially_are_paired(case, send):
    key = "date" if list(ALIKE).index(case) > 4 else "id"
    for ours, theirs in (ALIKE[case], ALIKE[case][::-1]):
        data = table(VALUES, ours, [*"abcd"], key)
        result = estimate(
            send(data), covariates=send(table(FACTOR, theirs, ["f"], key).iloc[SHUFFLE])
        )
        assert_close(result.variances, EXPECTED)
        assert "matched_by_position" not in said(result)
        weights = send(table(WEIGHTS, theirs, ["w"], key).iloc[SHUFFLE])
        assert_close(estimate(send(data), sample_weights=weights).mean, WEIGHTS @ VALUES / 30)


UNLIKE = {
    "other names": (spelt("S{}"), spelt("mouse {}")),
    "one is not there": (spelt("S.{}"), [*spelt("S-{}")[:-1], "S-99"]),
    "two are alike": (spelt("S.{}"), [*spelt("S-{}")[:-1], "S_1"]),
    "a month later": (dated("ME"), dated("MS", start="2021-02-01")),
    "days of a month": (dated("D"), dated("D", start="2021-01-15")),
    "compact days of another year": (dated("B"), dated("B", "%Y%m%d", "2019-01-01")),
}


@pytest.mark.parametrize("case", UNLIKE)
def test_other_labels_go_by_position_with_a_warning(case):
    ours, theirs = UNLIKE[case]
    data = table(VALUES, ours, [*"abcd"]).to_csv()
    result = estimate(data, covariates=as_csv(table(FACTOR, theirs, ["f"], "key")))
    assert_close(result.variances, EXPECTED)
    message = said(result)["matched_by_position"]
    assert any(f"{a!r} with {b!r}" in message for a, b in zip(theirs, ours, strict=True))
    weighted = estimate(data, sample_weights=pd.Series(WEIGHTS, theirs))
    assert "`sample_weights`" in said(weighted)["matched_by_position"]


def test_labels_that_only_count_or_stand_on_one_side_need_no_warning():
    data, factor = table(VALUES, spelt("S{}"), [*"abcd"]), pd.DataFrame({"f": FACTOR})
    for sent, covariates in ((data, as_csv(factor)), (VALUES, factor.set_index(data.index))):
        assert "matched_by_position" not in said(estimate(sent, covariates=covariates))


def test_a_partial_match_names_only_what_is_lacking():
    theirs = ["S.1", *spelt("S-{}")[1:-1], "S-99"]
    error = refusal(table(VALUES, spelt("S.{}"), [*"abcd"]), covariates=pd.Series(FACTOR, theirs))
    assert "it lacks 'S.12'." in error.detail


@pytest.mark.parametrize(
    ("one", "other"),
    [("CD4+", "CD4-"), ("CD4", "CD4-"), ("-5", "5"), ("1.05", "1.5"), ("m_1.05", "m_1.5"),
     ("1-12", "11-2"), ("<5", ">5"), ("Xa", "a"), ("%", "#")],
)  # fmt: skip
def test_differences_that_matter_are_kept(one, other):
    assert find_labels([one], [other]).tolist() == [UNPAIRED]


ODD_LABELS = st.lists(
    st.text("aX.-+ 019é", max_size=6)
    | st.sampled_from(
        ["2020", "0000", "202013", "45000", "1e99", "2020-01-31", "2020-02-30", "1/2/20"]
    ),
    max_size=6,
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(ODD_LABELS, ODD_LABELS)
def test_any_pairing_is_one_to_one(wanted, among):
    places = find_labels(wanted, among)
    paired = places[places != UNPAIRED].tolist()
    assert (len(places), len(set(paired))) == (len(wanted), len(paired))
    distinct = list(dict.fromkeys(wanted))
    assert find_labels(distinct, distinct[::-1]).tolist() == list(range(len(distinct)))[::-1]


def test_a_factor_file_with_titles_notes_and_a_spreadsheets_days():
    data = table(VALUES, dated("ME"), [*"abcd"], "date")
    days = (pd.to_datetime(dated("MS")) - pd.Timestamp("1899-12-30")).days
    for labels, key in ((dated("MS", "%Y%m"), ""), (days, "Date")):
        text = table(FACTOR, labels, ["Mkt-RF"], key).iloc[SHUFFLE].to_csv()
        sheet = io.StringIO(f"Made-up factors\n\n{text}\nCopyright nobody\n")
        assert_close(estimate(data, covariates=sheet).variances, EXPECTED)


MONTHS = pd.date_range("2021-01-01", periods=N, freq="MS")
IDS = np.arange(101, 101 + N)
GROUPS = np.repeat([*"ABC"], 4)
# The data's columns of labels, and those of a sheet, which `f` stands before or after.
KEYED = {
    "months as decimals": (
        {"date": dated("ME")},
        {"Date": MONTHS.year + MONTHS.month / 100, "f": FACTOR},
    ),
    "days last, any name": ({"date": dated("ME")}, {"f": FACTOR, "dateff": dated("BME", "%Y%m%d")}),
    "year and month": (
        {"date": dated("ME")},
        {"year": MONTHS.year, "month": MONTHS.month, "f": FACTOR},
    ),
    "both": ({"year": MONTHS.year, "month": MONTHS.month}, {"date": dated("ME"), "f": FACTOR}),
    "numbers last": ({"id": IDS}, {"f": FACTOR, "id": IDS}),
    "text last, any name": ({"id": spelt("S.{}")}, {"f": FACTOR, "filename": spelt("S-{}")}),
    "second column of data": (
        {"group": GROUPS, "id": spelt("S{}")},
        {"id": spelt("S{}"), "f": FACTOR},
    ),
}


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize("case", KEYED)
def test_the_key_may_be_any_column(case, numbered):
    keys, sheet = (pd.DataFrame(columns) for columns in KEYED[case])
    data = keys.join(pd.DataFrame(VALUES, columns=[*"abcd"])).to_csv(index=numbered)
    sheet = sheet.iloc[SHUFFLE].reset_index(drop=True).to_csv(index=numbered)
    result = estimate(data, covariates=io.StringIO(sheet))
    assert_close(result.variances, EXPECTED)
    assert "matched_by_position" not in said(result)


@pytest.mark.parametrize("start", [0, 1])
def test_the_same_row_numbers_do_not_hide_keys_that_disagree(start):
    numbers = range(start, start + N)
    data = pd.DataFrame(VALUES, numbers, [*"abcd"]).assign(sample=spelt("S{}")).to_csv()
    sheet = pd.DataFrame({"f": FACTOR}, numbers)
    assert "matched_by_position" not in said(estimate(data, covariates=as_csv(sheet)))
    result = estimate(data, covariates=as_csv(sheet.assign(sample=spelt("T{}"))))
    assert "'T1' with 'S1'" in said(result)["matched_by_position"]


def test_an_index_of_two_levels():
    ours, theirs = (
        pd.MultiIndex.from_arrays([GROUPS, spelt(pattern)[:4] * 3]) for pattern in ("S{}", "S-{}")
    )
    data, within_groups = pd.DataFrame(VALUES, ours, [*"abcd"]), np.arange(N) ^ 1
    result = estimate(data, covariates=pd.Series(FACTOR, theirs).iloc[within_groups])
    assert_close(result.variances, EXPECTED)
    weighted = estimate(data, sample_weights=pd.Series(WEIGHTS, theirs).iloc[within_groups])
    assert_close(weighted.mean, WEIGHTS @ VALUES / 30)


@pytest.mark.parametrize(("name", "start"), [("time", 1), ("year", 2001)])
def test_a_trend_that_is_the_samples_labels_stays_a_covariate(name, start):
    trend = np.arange(start, start + N)
    expected = estimate(VALUES, covariates=np.column_stack([FACTOR, trend])).variances
    data = table(VALUES, trend, [*"abcd"], name)
    assert_close(
        estimate(data, covariates=pd.DataFrame({"f": FACTOR, name: trend})).variances, expected
    )


def test_years_beside_dates_are_a_trend_or_the_key():
    data, years = table(VALUES, dated("YE"), [*"abcd"]), np.arange(2021, 2021 + N)
    sheet = pd.DataFrame({"year": years, "f": FACTOR})
    with_trend = estimate(VALUES, covariates=sheet.to_numpy()).variances
    assert_close(estimate(data, covariates=sheet).variances, with_trend)
    assert_close(estimate(data, covariates=sheet.iloc[SHUFFLE]).variances, EXPECTED)


def test_a_lagged_factor_whose_dates_were_never_matched_still_goes_by_position():
    data = pd.DataFrame(VALUES, columns=[*"abcd"]).assign(date=dated("D", start="2021-01-02"))
    result = estimate(data.to_csv(index=False), covariates=pd.Series(FACTOR, dated("D")))
    assert_close(result.variances, EXPECTED)
    assert "matched_by_position" in said(result)


def test_a_longer_history_of_factors_with_a_yearly_block_below():
    data = table(VALUES, dated("ME"), [*"abcd"], "date")
    months = pd.date_range("2019-01-01", "2023-12-01", freq="MS").strftime("%Y%m")
    factors = pd.DataFrame(gaussian(60, 2).round(3), months, ["Mkt-RF", "SMB"])
    expected = estimate(VALUES, covariates=factors.to_numpy()[24:36]).variances
    yearly = factors[:5].set_axis(range(2019, 2024)).to_csv()
    text = f"Made up, for a test\n\n{factors.to_csv()}\n Annual Factors:\n{yearly}\nNo rights\n"
    result = estimate(data, covariates=io.StringIO(text))
    assert_close(result.variances, expected)
    assert "'201901'" in str(result.warnings)
    daily = pd.Series(1.0, pd.date_range("2021-01-01", "2021-12-31"))
    assert "closer" in refusal(data, covariates=daily).detail
    assert "'2021-12-31'" in refusal(data, covariates=factors[:35]).detail


@pytest.mark.parametrize("choice", [{"include": "S*"}, {"exclude": "QC"}])
def test_samples_that_are_left_out_need_no_row(choice):
    data = table(VALUES, spelt("S{}"), [*"abcd"]).T.assign(QC=1.5).iloc[:, ::-1]
    for sheet in (pd.Series(FACTOR, spelt("S{}")), FACTOR[::-1], np.append(9, FACTOR[::-1])):
        result = estimate(data, covariates=sheet, layout="variables_by_samples", **choice)
        assert_close(result.variances, EXPECTED)


def test_levels_that_are_nearly_the_same_are_pointed_out():
    levels = ["north", "south"] * 5 + ["North.", "south"]
    assert "'North.'" in said(estimate(VALUES, covariates=levels))["suspected_factor"]
    assert "suspected_factor" not in said(estimate(VALUES, covariates=["AA", "Aa", "aa"] * 4))


def test_samples_in_columns_and_a_transform():
    data = table(np.cumsum(VALUES, axis=0), dated("ME"), [*"abcd"]).iloc[::-1].T
    factor = table(FACTOR, dated("MS", "%Y%m"), ["f"], "month")[1:].iloc[::-1]
    options = {"layout": "variables_by_samples", "transform": "differences"}
    result = estimate(data.to_csv(), covariates=as_csv(factor), **options)
    assert_close(result.variances, estimate(VALUES[1:], covariates=FACTOR[1:, None]).variances)


NAMES, IN_R = ["BRK-B", "S&P 500", "900.50", "^VIX"], ["BRK.B", "S.P.500", "X900.5", "X.VIX"]


def test_variables_are_paired_by_the_same_rule():
    data, order = pd.DataFrame(VALUES, columns=NAMES), [2, 0, 3, 1]
    truth, outputs = np.cov(VALUES.T), "mahalanobis,solution"
    expected = estimate(VALUES, points=VALUES[:3], rhs=VALUES[3], truth=truth, outputs=outputs)
    result = estimate(
        data,
        points=pd.DataFrame(VALUES[:3], columns=IN_R).iloc[:, order],
        rhs=as_csv(pd.DataFrame({"holding": VALUES[3]}, IN_R).iloc[order]),
        truth=as_csv(pd.DataFrame(truth, NAMES, IN_R).iloc[::-1, order]),
        outputs=outputs,
    )
    assert_close(result.mahalanobis, expected.mahalanobis)
    assert_close(result.solution, expected.solution)
    assert result.losses == pytest.approx(expected.losses)
    assert "more than the variables" not in str(result.warnings)


def test_an_excluded_variable_does_not_stand_in_for_a_similar_name():
    data = pd.DataFrame(VALUES, columns=["a.b", "a-b", "c", "d"])
    error = refusal(data, exclude="a-b", points=data.drop(columns="a.b"), outputs="mahalanobis")
    assert "lacks 'a.b'" in error.detail


def test_the_rows_of_a_matrix_are_paired_with_its_columns():
    truth, data = np.cov(VALUES.T), pd.DataFrame(VALUES, columns=NAMES)
    expected = estimate(VALUES, truth=truth).losses
    unheaded = pd.DataFrame(truth, IN_R).iloc[::-1, ::-1].to_csv(header=False)
    assert estimate(data, truth=io.StringIO(unheaded)).losses == pytest.approx(expected)
    others = pd.DataFrame(truth, [*"wxyz"], NAMES)
    for result in (
        estimate(data, truth=others),
        estimate(data, truth=io.StringIO(others.to_csv(header=False))),
        estimate(others, input="covariance", n_samples=N),
    ):
        assert "'w' with 'BRK-B'" in said(result)["matched_by_position"]


def test_the_covariates_of_points():
    data, factor = pd.DataFrame(VALUES, columns=NAMES), pd.DataFrame({"Mkt-RF": FACTOR})
    model = widecov.fit(data, method="oas", covariates=factor)
    expected = model.outputs(points=VALUES, point_covariates=factor, outputs="mahalanobis")
    points = data.set_index(pd.Index(spelt("S.{}"), name="id"))

    def scored(labels):
        own = as_csv(table(FACTOR, labels, ["Mkt.RF"]).iloc[SHUFFLE])
        return model.outputs(points=points, point_covariates=own, outputs="mahalanobis")

    assert_close(scored(spelt("S-{}")).mahalanobis, expected.mahalanobis)
    assert "`points`" in said(scored(spelt("T{}")))["matched_by_position"]


def test_a_stack_of_labelled_arrays():
    stack = xr.DataArray(
        np.stack([VALUES, 2 * VALUES]),
        dims=("b", "t", "v"),
        coords={"t": spelt("S.{}"), "v": NAMES},
    )
    weights = xr.DataArray(WEIGHTS, coords={"t": spelt("S-{}")})[SHUFFLE]
    batch = widecov.estimate_many(stack, sample_weights=weights, method="oas")
    assert_close(batch.mean[0], WEIGHTS @ VALUES / 30)


@pytest.mark.slow
def test_every_route_gives_the_warning(server):
    data = table(VALUES, spelt("S{}"), [*"abcd"]).to_csv().encode()
    body, kind = form(data=data, covariates=table(FACTOR, spelt("T{}"), ["f"]).to_csv().encode())
    for path in ("estimate?method=oas", "batch?window=8&method=oas", "compare?methods=oas"):
        reply = server.http.post(f"/v1/{path}", content=body, headers={"Content-Type": kind})
        assert "matched_by_position" in warnings_of(ok(reply))
    assert "matched_by_position" in json.dumps(
        server.job(server.fit(body, {"Content-Type": kind}))["warnings"]
    )
