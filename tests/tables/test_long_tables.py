"""A long table with the other options, and where its errors point."""

import numpy as np
import pandas as pd
import pytest

from tests.support.data import assert_close, gaussian
from tests.support.replies import estimate, said
from widecov import WidecovError

DAYS = pd.Index(pd.bdate_range("2024-03-04", periods=12).astype(str), name="date")
WIDE = pd.DataFrame(gaussian(12, 4).round(3), DAYS, pd.Index(list("abcd"), name="ticker"))
WEIGHTS = pd.Series(np.linspace(0.5, 2.7, 12).round(2), DAYS)
LONG = WIDE.stack().rename("return").reset_index()
LAYOUTS = pytest.mark.parametrize("layout", ["samples_by_variables", "variables_by_samples"])


def text(frame):
    return frame.to_csv(index=False)


def with_cell(row, cell):
    frame = LONG.astype(object)
    frame.loc[row, "return"] = cell
    return frame


@LAYOUTS
@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (with_cell(21, ""), r"row 23 \(.*'2024-03-11'"),
        (with_cell(21, "inf"), "row 23"),
        (with_cell(21, "<0.1"), "detection at row 23"),
        (with_cell(21, "oops"), "row 23, column 3"),
        (with_cell(21, "").iloc[::-1], "row 28"),
        (LONG.drop(21), "'b'.*which has no row"),
    ],
)
def test_an_error_gives_its_place_in_the_file(frame, words, layout):
    with pytest.raises(WidecovError, match=words):
        estimate(text(frame), layout=layout)


def test_a_warning_names_what_it_means():
    message = said(estimate(text(LONG.drop(21)), missing="drop_samples"))["missing_values"]
    assert message.endswith("gaps: '2024-03-11'.")


@LAYOUTS
@pytest.mark.parametrize(
    "choice", [{"include": "a,c,d"}, {"exclude": "b"}, {"exclude": "b*"}], ids=str
)
@pytest.mark.parametrize(
    "frame",
    [
        with_cell(21, "oops"),
        pd.concat([LONG, LONG.iloc[[21]]]),
        pd.concat([LONG, pd.DataFrame([["2024-03-09", "b", 1.0]], columns=LONG.columns)]),
    ],
    ids=["text", "a repeat", "a date of its own"],
)
def test_a_variable_that_is_left_out_causes_no_refusal(frame, choice, layout):
    result = estimate(text(frame), layout=layout, **choice)
    assert_close(result.variances, estimate(WIDE[["a", "c", "d"]]).variances)


@pytest.mark.parametrize(
    "options",
    [{"exclude": "volume"}, {"exclude": "vol*"}, {"include": "return"}, {"exclude": "volume,b"}],
    ids=str,
)
def test_the_other_options_settle_the_column_of_values(options):
    frame = LONG.assign(volume=np.arange(48) * 37 % 11)
    expected = WIDE.drop(columns="b") if "b" in options.get("exclude", "") else WIDE
    for data in (text(frame), frame):
        assert_close(estimate(data, **options).variances, estimate(expected).variances)
    with pytest.raises(WidecovError, match="several columns of values"):
        estimate(text(frame))


@LAYOUTS
@pytest.mark.parametrize("more", [{}, {"pivot": "date,ticker,return"}, {"include": "a,b"}], ids=str)
@pytest.mark.parametrize("option", ["sample_weights", "covariates"])
@pytest.mark.parametrize("term", ["w", "4"])
def test_a_column_that_describes_whole_samples(layout, more, option, term):
    frame = LONG.assign(w=WEIGHTS[LONG.date].to_numpy())
    frame.loc[0, "w"] = np.nan  # its other rows give it
    options = {option: term, "layout": layout, **more}
    expected = estimate(WIDE.assign(w=WEIGHTS), **{option: "w"}, include=more.get("include"))
    assert_close(estimate(text(frame), **options).variances, expected.variances)
    frame.loc[5, "w"] = 9
    with pytest.raises(WidecovError, match="rows 6 and 7 differ"):
        estimate(text(frame), **options)


@pytest.mark.parametrize("more", [{}, {"pivot": "date,ticker,return"}], ids=str)
def test_a_factor_that_describes_whole_samples(more):
    regime = pd.Series(np.resize(["calm", "calm", "wild"], 12), DAYS)
    frame = LONG.assign(regime=regime[LONG.date].to_numpy())
    options = {"covariates": "regime", "outputs": "mahalanobis"}
    wide = WIDE.assign(regime=regime)
    expected = estimate(wide, points=wide, **options).mahalanobis
    assert_close(estimate(text(frame), points=frame, **options, **more).mahalanobis, expected)


@pytest.mark.parametrize(
    "codes", [["7203", "130A", "6758", "9984"], ["000001", "600519", "2", "17"]], ids=min
)
@pytest.mark.parametrize("name", ["Code", "Ticker"])
def test_codes_name_the_variables(codes, name):
    frame = LONG.assign(ticker=np.resize(codes, 48)).rename(columns={"ticker": name})
    assert estimate(text(frame)).variables == codes
