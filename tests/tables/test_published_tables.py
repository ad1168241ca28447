"""Tables as agencies, instruments and papers publish them: notes, annotations, triangles."""

import numpy as np
import pandas as pd
import pytest

from tests.support.data import assert_close, gaussian
from tests.support.replies import estimate, refusal, said

BY_VARIABLE = {"layout": "variables_by_samples"}
SEPARATORS = [",", ";", "\t", " "]


def joined(rows, separator, *, padded=False):
    """`padded` gives every row the same length, as a spreadsheet saves them."""
    width = max(map(len, rows)) if padded else 0
    return "".join(
        separator.join(map(str, [*row, *[""] * (width - len(row))])) + "\n" for row in rows
    )


LOG = [[], ["Method"], ["Slit", 2.0], ["Range", 520, 400], ["Lamp", "on"], [3.5], []]
AROUND = {
    "span of years": ([], []),
    "marker and notes": ([], [[-99.99], ["From", "a", "made-up", "analysis", "in", 2024]]),
    "marker alone": ([], [[-99.99]]),
    "settings": ([["Points", 12], ["Gain", 1.5]], [[], ["Checksum", 4711]]),
    "a long log": ([], LOG * 20),
    "counts above": ([["Monthly", "index"], [12, 6]], []),
    "dated log": ([], [[], ["Log"], ["2024-04-02", "started"], ["Scans", 4]]),
}


@pytest.mark.parametrize("header", [[], [["year", *"abcdef"]]], ids=["bare", "headed"])
@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize(
    ("case", "padded"),
    # Padded, the last two could be samples with gaps.
    [(case, False) for case in AROUND] + [(case, True) for case in list(AROUND)[:-2]],
)
@pytest.mark.parametrize("n", [12, 900])
def test_notes_above_and_below(n, case, separator, padded, header):
    values, (above, below) = gaussian(n, 6).round(3), AROUND[case]
    above = [[1990, 1989 + n]] if case == "span of years" else above
    rows = [[1990 + k, *row] for k, row in enumerate(values)]
    result = estimate(joined([*above, *header, *rows, *below], separator, padded=padded))
    assert_close(result.mean, values.mean(axis=0))
    assert "ignored_rows" in said(result)


@pytest.mark.parametrize("separator", SEPARATORS)
def test_a_log_under_named_samples(separator):
    values = gaussian(8, 6).round(3)
    rows = [["id", *"abcdef"], *([f"s{k}", *row] for k, row in enumerate(values)), *LOG]
    for padded in (False, True):
        assert_close(estimate(joined(rows, separator, padded=padded)).mean, values.mean(axis=0))


@pytest.mark.parametrize("where", [0, 12])
def test_an_unfinished_year_is_no_note(where):
    rows = [[1990 + k, *row] for k, row in enumerate(gaussian(13, 6).round(3))]
    rows[where] = rows[where][:2]
    rows.append(["Source:", "made", "up"])
    assert refusal(joined(rows, " ")).code == "ragged_rows"
    assert estimate(joined(rows, ",", padded=True), missing="mean").n_samples == 13


@pytest.mark.parametrize("separator", SEPARATORS[:3])
@pytest.mark.parametrize(
    "under", [[["nm"]], [["nm", *["Abs"] * 6]], [["", *["Abs"] * 6]], [["nm"], ["Scale", 12.5]]]
)
def test_units_under_a_header_of_numbers(separator, under):
    values, axis = gaussian(15, 6).round(3), np.cumsum(np.linspace(2, 2.4, 15)).round(3) + 300
    rows = [["Signal", *range(400, 370, -5)], *under, *np.column_stack([axis, values]).tolist()]
    for padded in (False, True):
        result = estimate(joined(rows, separator, padded=padded), **BY_VARIABLE)
        assert_close(result.mean, values.mean(axis=1))


YEARLY = pd.DataFrame(
    gaussian(7, 10).round(2), pd.Index([f"Land {k}" for k in "ABCDEFG"], name="Country")
).set_axis(range(2012, 2022), axis=1)


def test_a_line_of_years_repeated_below():
    text = YEARLY.to_csv()
    result = estimate(text + text.split("\n")[0], **BY_VARIABLE)
    assert_close(result.mean, YEARLY.mean(axis=1).to_numpy())


@pytest.mark.parametrize("spelling", ["{}", "X{}", "{0} [YR{0}]", "FY{}"])
def test_years_across_the_top_get_the_hint(spelling):
    frame = YEARLY.rename(columns=spelling.format)
    for sent in (frame.to_csv(), frame, frame.iloc[:, ::-1]):
        assert "layout=variables_by_samples" in said(estimate(sent))["dates_as_variables"]
        assert "dates_as_variables" not in said(estimate(sent, **BY_VARIABLE))
    assert "layout=" in refusal(frame.assign(**{spelling.format(2022): np.nan})).detail


def test_wavelengths_and_codes_are_no_years():
    for names in (range(1900, 2500, 60), range(1000, 1010), [2019, 1950, 2001, *range(7)]):
        assert "dates_as_variables" not in said(estimate(YEARLY.set_axis(names, axis=1)))


@pytest.mark.parametrize("missing", ["drop_samples", "drop_variables", "mean", "impute"])
@pytest.mark.parametrize("gap", [np.nan, -99])
def test_an_empty_sample_is_named_and_dropped(missing, gap):
    frame = YEARLY.copy()
    frame[2022] = gap
    for sent, layout in ((frame.to_csv(), BY_VARIABLE), (frame.T.rename_axis("year"), {})):
        options = {"na_values": -99, **layout}
        assert "'2022'" in refusal(sent, **options).detail
        assert "'2022'" in refusal(sent, transform="differences", **options).detail
        result = estimate(sent, missing=missing, **options)
        assert_close(result.mean, YEARLY.mean(axis=1).to_numpy())
        assert "'2022'" in said(result)["missing_values"]


def test_an_empty_sample_beside_an_empty_variable_and_covariates():
    frame = YEARLY.T.reindex(range(2012, 2023)).assign(nowhere=np.nan)
    factor = pd.Series([*gaussian(10, 1, seed=2)[:, 0], np.nan], frame.index)
    result = estimate(frame, covariates=factor, missing="drop_variables")
    assert_close(result.variances, estimate(YEARLY.T, covariates=factor[:-1]).variances)


def test_a_dated_row_of_nd_is_a_holiday():
    rates = pd.DataFrame(gaussian(9, 3).round(2), pd.bdate_range("2024-07-01", periods=9))
    rates = rates.set_axis([*"abc"], axis=1).astype(object)
    rates.iloc[3] = "ND"
    detail = refusal(rates.to_csv()).detail
    assert ("2024-07-04" in detail, "detect" in detail) == (True, False)
    assert "not_detected" not in said(estimate(rates.to_csv(), missing="drop_samples"))
    undated = rates.set_axis([f"s{k}" for k in range(9)])
    for sent in (undated, rates.replace("ND", "<0.05"), rates.mask(np.eye(9, 3) > 0, "ND")):
        assert "not_detected" in said(estimate(sent.to_csv(), missing="drop_samples"))


def test_large_counts_are_no_markers():
    random = np.random.default_rng(0)
    genes = random.negative_binomial(0.3, 0.3 / (0.3 + random.lognormal(3, 2, 8000)), (12, 8000))
    assert {99, 666, 999} & {*genes.max(axis=0)}
    assert "suspected_missing_marker" not in said(estimate(genes))
    few = random.poisson(5, (12, 6))
    for count, warns in ((666, False), (555, False), (999, True), (-666, True)):
        few[3, 2] = count
        assert ("suspected_missing_marker" in said(estimate(few))) == warns
    genes[0, :400] = 999
    assert "999" in said(estimate(genes))["suspected_missing_marker"]


AREAS = pd.DataFrame(np.exp(6 + gaussian(24, 6)).round(1)).add_prefix("run").rename("f{}".format)
MZ, TIME = np.random.default_rng(0).uniform((100, 1), (900, 14), (24, 2)).round(3).T


@pytest.mark.parametrize(
    "names",
    [("m/z", "RT"), ("row m/z", "row retention time"), ("mzmed", "rtmed"), ("MZ", "RT"),
     ("Average Mz", "Average Rt(min)"), ("Calc. MW", "RT [min]"), ("row.m.z", "Charge"),
     ("Mass", "Retention time (min)"), ("mz", "rt")],
    ids="+".join,
)  # fmt: skip
def test_annotations_of_features_are_no_samples(names):
    about = pd.DataFrame(dict(zip(names, (MZ, TIME), strict=True)), AREAS.index)
    sheet = pd.DataFrame({"dose": [1, 3, 2, 7, 4, 4.5]}, AREAS.columns)
    expected = estimate(AREAS.T, covariates=sheet).variances
    for frame in (about.join(AREAS), AREAS.join(about)):
        for sent, layout in (
            (frame.to_csv(sep="\t"), BY_VARIABLE),
            (frame.to_csv(index=False), BY_VARIABLE),
            (frame.T.to_csv(), {}),
            (frame.T.to_json(orient="split"), {}),
        ):
            result = estimate(sent, covariates=sheet[::-1], **layout)
            assert_close(result.variances, expected)
            assert all(name in said(result)["assumed_annotation"] for name in names)
        assert "samples_in_columns" in said(estimate(frame)) or names == ("MZ", "RT")
        for options in ({"exclude": list(names)}, {"include": "run*"}):
            result = estimate(frame, **options, **BY_VARIABLE)
            assert (result.n_samples, "assumed_annotation" in said(result)) == (6, False)
        assert estimate(frame, index=False, **BY_VARIABLE).n_samples == 8


def test_a_doubtful_annotation_is_kept_with_a_warning():
    result = estimate(AREAS.assign(RT=TIME), **BY_VARIABLE)
    assert (result.n_samples, "'RT'" in said(result)["suspected_annotation"]) == (7, True)
    assert "annotation" not in str(estimate(AREAS.assign(RT=TIME, mass=MZ)).warnings)


PAPER = {"input": "covariance", "n_samples": 120, "outputs": "covariance"}


def printed(p, *, upper=False, diagonal="1", stars=False):
    """A matrix of correlations, and the rows of one triangle as a paper prints them."""
    matrix = np.corrcoef(gaussian(400, p).T).round(2)

    def show(i, j):
        text = f"{matrix[i, j]:.2f}".replace("0.", ".") + "*" * stars * ((i + j) % 3)
        return diagonal if i == j else text

    rows = [[show(i, j) for j in (range(i, p) if upper else range(i + 1))] for i in range(p)]
    return estimate(matrix, **PAPER).covariance, rows


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("stars", [False, True])
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("diagonal", ["1", "1.00", "—"])
@pytest.mark.parametrize("p", [3, 5, 40])
def test_a_triangle_with_short_rows(p, diagonal, upper, stars, separator):
    expected, rows = printed(p, upper=upper, diagonal=diagonal, stars=stars)
    names = [f"scale{k}" for k in range(p)]
    labelled = [[name, *row] for name, row in zip(names, rows, strict=True)]
    for table in (
        rows,
        labelled,
        [names, *rows],
        [["Variable", *names], *labelled],
        [["Table"], ["Variable", *range(1, p + 1)], *labelled, ["*p<.05"]],
    ):
        text = joined(table, separator)
        assert_close(estimate(text, **PAPER).covariance, expected), text


@pytest.mark.parametrize("separator", SEPARATORS[:3])
@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("numbers", ["{}", "({})", "{}."])
@pytest.mark.parametrize("diagonal", ["1", "-", ""])
@pytest.mark.parametrize("columns", [5, 4])
def test_numbered_columns_beside_means(columns, diagonal, numbers, padded, separator):
    expected, rows = printed(5, diagonal=diagonal, stars=True)
    header = ["Variable", "M", "SD", *map(numbers.format, range(1, columns + 1))]
    body = [
        [f"{k + 1}. Scale {'ABCDE'[k]}", 3.25 + k % 2, 0.8, *row[:columns]]
        for k, row in enumerate(rows)
    ]
    text = joined(
        [["Table 2"], header, *body, ["Note. N = 120. *p < .05."]], separator, padded=padded
    )
    result = estimate(text, exclude="M,SD", **PAPER)
    assert_close(result.covariance, expected)
    assert "matched_by_position" not in said(result)
    assert "'M', 'SD'" in refusal(text, **PAPER).detail
    assert estimate(text, exclude=["M", "SD", header[4]], **PAPER).n_variables == 4


@pytest.mark.parametrize("label", ["{0}. Scale {1}", "Scale {1}"])
def test_means_to_the_right_or_below(label):
    expected, rows = printed(5)
    body = [[label.format(k + 1, "ABCDE"[k]), *row, *[""] * (4 - k)] for k, row in enumerate(rows)]
    right = [["", *range(1, 6), "Mean", "SD"], *([*row, 3.5, 0.7] for row in body)]
    assert_close(estimate(joined(right, ","), exclude="Mean,SD", **PAPER).covariance, expected)
    below = [["", *range(1, 6)], *body, ["M", *[3.5] * 5], ["SD", *[0.7] * 5]]
    assert_close(estimate(joined(below, ","), **PAPER).covariance, expected)


def test_a_square_with_one_short_row_is_no_triangle():
    rows = np.corrcoef(gaussian(400, 6).T).round(2).tolist()
    for row in (0, 3, 5):
        text = joined([own[:-1] if k == row else own for k, own in enumerate(rows)], " ")
        assert refusal(text, **PAPER).code == "ragged_rows"


def test_no_variable_of_a_matrix_is_lost_in_silence():
    assert "'about 1'" in refusal(",a,b,c\na,1,,\nb,.5,1,\nc,.2,.4,about 1\n", **PAPER).detail
    result = estimate(",a,b\na,1,\nb,.5,1\nc,.2,.4\n", **PAPER)
    assert "'c'" in said(result)["ignored_rows"]


@pytest.mark.parametrize("diagonal", ["", "—", "(.85)"])
@pytest.mark.parametrize("means", [False, True])
def test_unnumbered_rows_with_no_ones(diagonal, means):
    expected, rows = printed(4, diagonal=diagonal)
    columns = 4 if diagonal == "(.85)" else 3
    body = [
        [name, *row[:columns]]
        for name, row in zip(["Worry", "Rest", "Drive", "Mood"], rows, strict=True)
    ]
    below = [["M", *[3.5] * columns], ["SD", *[0.7] * columns]] * means
    text = joined([["", *range(1, columns + 1)], *body, *below], ",").replace("-", "–")
    result = estimate(text, exclude=["M", "SD"] * means, **PAPER)
    assert_close(result.covariance, expected)
    assert "suspected_correlations" in said(result)


def test_small_whole_covariances_are_no_numbered_header():
    assert estimate(",a,b,c\na,12000,1,2\nb,1,5,0\nc,2,0,6\n", **PAPER).variables == [*"abc"]


def test_a_triangle_sent_as_samples_is_pointed_out():
    assert "input=covariance" in refusal(joined(printed(4)[1], ",", padded=True)).detail


@pytest.mark.parametrize("odd", [[["QC", 1.5]], [[1, 4.5], [2, 4.7]]])
@pytest.mark.parametrize("first", [False, True])
def test_a_sparse_sample_with_an_odd_label_is_no_note(odd, first):
    rows = [[k + 1, *row] for k, row in enumerate(gaussian(8, 5).round(2))]
    text = joined([["id", *"abcde"], *(odd + rows if first else rows + odd)], ",", padded=True)
    assert estimate(text, missing="mean").n_samples == 8 + len(odd)


@pytest.mark.parametrize(("gap", "padded"), [([[]], True), ([[]], False), ([], False)])
def test_settings_under_named_samples(gap, padded):
    rows = [["id", *"abcd"], *([f"s{k}", *row] for k, row in enumerate(gaussian(8, 4).round(2)))]
    text = joined([*rows, *gap, ["Elapsed", 12.5], ["Errors", 0]], ",", padded=padded)
    assert estimate(text).n_samples == 8


@pytest.mark.parametrize("label", ["Year", ""])
def test_a_line_of_years_under_names(label):
    header, *rows = (
        YEARLY.iloc[:, :3].set_axis(["gdp", "pop", "area"], axis=1).to_csv().splitlines()
    )
    for lines in (
        [header, f"{label},2019,2020,2018", *rows],
        [header, *rows, f"{label},2019,2020,2018"],
    ):
        assert_close(estimate("\n".join(lines)).mean, YEARLY.iloc[:, :3].mean().to_numpy())


def test_a_row_of_years_may_be_a_covariate():
    frame = YEARLY.rename(columns="s{}".format)
    frame.loc["year"] = [2019, 2020, 2018, 2016, 2015] * 2
    result = estimate(frame.to_csv(), covariates="year", **BY_VARIABLE)
    assert_close(result.variances, estimate(frame.T, covariates="year").variances)


def test_uneven_and_starred_years_as_a_header():
    frame = (1000 * YEARLY.iloc[:, :4].abs()).round().set_axis([2010, 2015, 2019, "2020*"], axis=1)
    assert estimate((frame + 2600).rename_axis("Region").to_csv()).n_samples == 7


def test_a_flagged_year_is_still_a_date():
    frame = YEARLY.T.rename_axis("year")
    result = estimate(frame.rename({2021: "2021 p"})[::-1].to_csv(), half_life=3)
    assert_close(result.variances, estimate(frame, half_life=3).variances)


def test_dates_that_cannot_be_read_are_pointed_out():
    days = pd.Index(
        [f"28 {month} 2020" for month in ("maj", "kwi", "lut", "sty", "gru")], name="Data"
    )
    text = pd.DataFrame(gaussian(5, 2), days, [*"ab"]).to_csv()
    assert "'28 maj 2020'" in said(estimate(text, half_life=2))["unordered_dates"]


@pytest.mark.parametrize(
    "comments", [["# A MADE-UP SITE"], ["# Run 7 of 2020, by the usual method of the site", "#"]]
)
def test_the_last_comment_names_the_columns(comments):
    rows = [[2020, month, *row] for month, row in enumerate(gaussian(7, 2).round(2), 1)]
    text = "\n".join([*comments, "# year month a b", joined(rows, " ")])
    assert estimate(text).variables == ["a", "b"]


@pytest.mark.parametrize(
    "names", [["KE", "MW", "MZ"], ["Mass.", "RI", "SN"], ["RT_start", "RT_end", "mean_rt"]]
)
def test_samples_that_are_named_a_little_like_annotations_stay(names):
    frame = AREAS.set_axis([*names, *"xyz"], axis=1)
    assert estimate(frame, **BY_VARIABLE).n_samples == estimate(frame.T).n_samples == 6


def test_an_upper_triangle_without_its_first_column():
    result = estimate(",2,3,M\n1. a,.3,.2,4\n2. b,,.1,5\n", exclude="M", **PAPER)
    assert result.variables == [*"123"]
    expected = estimate([[1, 0.3, 0.2], [0.3, 1, 0.1], [0.2, 0.1, 1]], **PAPER)
    assert_close(result.covariance, expected.covariance)


def test_a_first_row_of_fractions_that_is_short_is_no_title():
    rows = gaussian(9, 6).round(2).tolist()
    assert refusal(joined([rows[0][:2], *rows[1:]], ",")).code == "ragged_rows"
