"""Codes that are names, and cells that are no plain numbers."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.support.data import assert_close, gaussian
from tests.support.replies import estimate, said
from widecov import WidecovError

CODES = ["7291", "6143", "9872", "4037", "8566"]
DAYS = pd.bdate_range("2024-03-01", periods=12)
YEN = pd.DataFrame(
    ([8700, 5000, 5200, 7300, 3200] * np.exp(0.015 * gaussian(12, 5).cumsum(0))).astype(int)
)
YEN.columns = CODES
PLAIN = pd.DataFrame(20 + gaussian(12, 4).round(2), columns=list("abcd"))


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize("corner", ["date", "日付", "", "Handelstag"])
@pytest.mark.parametrize("spelling", ["%Y%m%d", "%Y年%m月%d日", "%m/%d/%Y", None])
@pytest.mark.parametrize(
    "codes", [CODES, ["000001", "000002", "600519", "300750", "002594"]], ids=min
)
def test_codes_in_a_header(sep, corner, spelling, codes):
    frame = YEN.set_axis(codes, axis=1).set_index(
        pd.Index(DAYS.strftime(spelling or "%F"), name=corner)
    )
    result = estimate(frame.to_csv(sep=sep, index=bool(spelling)))
    assert result.variables == codes
    assert_close(result.mean, YEN.mean().to_numpy())


def test_two_codes_beside_numbered_dates():
    text = YEN.iloc[:, :2].set_index(pd.Index(DAYS.strftime("%Y%m%d"), name="date")).to_csv()
    assert estimate(text).variables == CODES[:2]


@pytest.mark.parametrize("corner", ["code", "銘柄コード", "Wertpapier"])
@pytest.mark.parametrize("spelling", ["%F", "%Y%m%d", "%d.%m.%Y"])
def test_codes_down_the_side(corner, spelling):
    text = YEN.set_index(DAYS.strftime(spelling)).T.rename_axis(corner).to_csv()
    result = estimate(text, layout="variables_by_samples")
    assert result.variables == CODES
    assert_close(result.mean, YEN.mean().to_numpy())
    assert "dates_as_variables" in said(estimate(text))


def test_codes_of_several_lengths_are_suspected():
    text = YEN.set_axis(["5", "700", "9988", "1299", "941"], axis=1).to_csv(index=False)
    assert "header=true" in said(estimate(text))["suspected_header"]


@pytest.mark.slow
def test_whole_numbered_samples_are_not_taken_for_codes():
    random = np.random.default_rng(0)
    for trial in range(120):
        n, p = random.integers(6, 20), random.integers(4, 12)
        level = random.uniform(2000, 6000, p)
        values = (
            random.poisson(level * random.uniform(0.6, 1.5, (n, 1))),
            level * np.exp(0.01 * random.standard_t(3, (n, p)).cumsum(0)),
            random.integers(1000, 9999, (n, p)),
            level * np.exp(random.normal(0, 0.01, (n, p))) * np.r_[1.5, np.ones(n - 1)][:, None],
        )[trial % 4].astype(int)
        text = pd.DataFrame(values).to_csv(index=False, header=False)
        try:
            assert estimate(text, index=False).n_samples == n
        except WidecovError:  # a first row that only rises, far from the others, is asked about
            assert trial % 4 == 3


def with_cells(*cells):
    frame = PLAIN.astype(object)
    frame.iloc[3 : 3 + len(cells), 1] = cells
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    "cells", [[-200], [-7999], [-6999], [8888], [-888], [-77, -77], [-9, -9]], ids=str
)
def test_a_made_up_extreme_is_suspected(cells):
    assert f"na_values={cells[0]}" in said(estimate(with_cells(*cells)))["suspected_missing_marker"]


def test_true_extremes_are_seldom_suspected():
    random = np.random.default_rng(0)
    tables = [np.round(30 * random.standard_t(4, (30, 50))) for _ in range(30)]
    tables += [random.negative_binomial(1, 0.02, (12, 200)) for _ in range(10)]
    tables += [random.integers(-20, 21, (30, 50)) for _ in range(10)]
    assert sum("suspected_missing_marker" in said(estimate(table)) for table in tables) <= 2


@pytest.mark.parametrize(
    "cell", ["#N/A N/A", "#N/A Field Not Applicable", "#NV", "#WERT!", "$$ER: E100"]
)
def test_an_error_of_a_terminal_is_a_gap(cell):
    result = estimate(with_cells(cell), missing="drop_samples")
    assert (result.n_samples, "not_detected" in said(result)) == (11, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell", ["ND", "n.d.", "<LOD", "< LOQ", "<0.05", "BDL", "Not detected", "≤1"]
)
def test_a_value_below_detection_is_a_gap_but_not_at_random(server, cell):
    text = with_cells(cell)
    with pytest.raises(WidecovError, match=r"limit of detection at row 5, column 2"):
        estimate(text)
    for options in ({"missing": "impute"}, {"missing": "drop_samples", "na_values": cell}):
        assert "not_detected" in said(estimate(text, **options))
    assert "not_detected" not in said(estimate(text, exclude="b"))
    assert "not_detected" in str(server.job(server.fit(text, missing="mean"))["warnings"])


def test_names_and_labels_that_look_like_those_stay_so():
    frame = PLAIN.set_axis(["Nd", "3M", "1.5M", "6M"], axis=1).assign(lead="<LOD")
    frame.insert(0, "dose", np.resize(["0.5M", "1.0M", "1.5M"], 12))
    frame.insert(1, "state", np.resize(["ND", "SD", "MN", "IA"], 12))
    frame["well"] = [f"{number}B" for number in range(1, 13)]
    result = estimate(frame.to_csv(index=False))
    assert (result.variables, result.n_samples) == (["Nd", "3M", "1.5M", "6M"], 12)


@pytest.mark.parametrize(
    ("cells", "values", "sep"),
    [
        (
            ["155.66M", "850K", "1.2B", "-3.5k", "940", "$2.1T"],
            [155.66e6, 850e3, 1.2e9, -3500, 940, 2.1e12],
            ",",
        ),
        (
            ["155,66M", "850K", "1,2B", "3 mn", "1.234,5K", "7"],
            [155.66e6, 850e3, 1.2e9, 3e6, 1234.5e3, 7],
            ";",
        ),
        (["850K", "920K", "1M", "2M", "770K", "3M"], [850e3, 920e3, 1e6, 2e6, 770e3, 3e6], "\t"),
    ],
)
def test_abbreviated_numbers(cells, values, sep):
    frame = pd.DataFrame({"a": cells, "b": cells[::-1]}, DAYS[:6])
    for data in (frame.to_csv(sep=sep), frame, json.dumps(frame.to_dict("list"))):
        if isinstance(data, str) and sep == "\t" and data[0] != "{":
            data = frame.assign(c=PLAIN.a[:6].to_numpy()).to_csv(sep=sep)
        result = estimate(data)
        assert_close(result.mean[:2], [np.mean(values)] * 2)
        assert "abbreviated_numbers" in said(result)


def test_fortran_numbers_with_a_bare_point():
    assert estimate("374.D+00 -5.d-1 1.E+1\n2.D0 .5D+00 3.E0\n").mean.tolist() == [188, 0, 6.5]


@pytest.mark.parametrize("corner", ["gene_id", "#OTU ID", "Feature ID", "tx", "target_id"])
def test_a_table_of_features_gets_its_hint(corner):
    text = PLAIN.set_index(pd.Index([f"f{i}" for i in range(12)], name=corner)).to_csv(sep="\t")
    assert "layout=variables_by_samples" in said(estimate(text))["samples_in_columns"]
    turned = estimate(text, layout="variables_by_samples")
    assert (turned.n_variables, "samples_in_columns" in said(turned)) == (12, False)


@pytest.mark.parametrize("sep", [",", "\t", ";", '","'])
def test_orange_says_which_columns_are_measurements(sep):
    frame = PLAIN.assign(grade=np.arange(12) % 3, ref=np.arange(12) * 7.5 % 4, kind="x")
    lines = frame.to_csv(index=False).replace(",", sep).splitlines()
    types = ["c", "continuous", "c", "c", "0 1 2", "c", "discrete"]
    lines[1:1] = [sep.join(types), sep.join(["", "", "", "class", "", "meta", "ignore"])]
    lines = [f'"{line}"' if '"' in sep else line for line in lines]
    assert_close(estimate("\r\n".join(lines)).mean, PLAIN.mean().to_numpy())


def test_biom_dense_sparse_and_broken():
    counts = np.random.default_rng(0).poisson(1, (7, 5))
    axes = {"rows": [{"id": f"otu{i}"} for i in range(7)], "columns": [{"id": c} for c in "abcde"]}
    entries = [[*place, counts[place].item()] for place in map(tuple, np.argwhere(counts).tolist())]

    def biom(kind, data):
        return json.dumps(axes | {"shape": [7, 5], "matrix_type": kind, "data": data})

    for text in (biom("dense", counts.tolist()), biom("sparse", entries)):
        assert_close(estimate(text, layout="variables_by_samples").mean, counts.mean(axis=1))
        assert "samples_in_columns" in said(estimate(text))
    for text in (biom("dense", entries), biom("sparse", [[7, 0, 1]]), biom("sparse", "x")):
        with pytest.raises(WidecovError, match="biom convert"):
            estimate(text)


def test_dated_keys_are_samples_unless_the_layout_is_given():
    text = PLAIN.set_index(DAYS.as_unit("ms").asi8).to_json(orient="index")
    assert (
        estimate(text).variables
        == estimate(text, layout="variables_by_samples").variables
        == [*"abcd"]
    )
    assert estimate(text, layout="samples_by_variables").n_variables == 12
