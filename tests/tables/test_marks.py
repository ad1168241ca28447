"""Numbers that carry a flag, stars, a currency or a unit, and columns of digits that are labels."""

import io

import numpy as np
import pandas as pd
import pytest

import widecov
from tests.support.data import assert_close, gaussian
from tests.support.files import workbook
from tests.support.replies import estimate, refusal, said

DAYS = pd.bdate_range("2024-03-01", periods=12, name="date").strftime("%F")
PLAIN = pd.DataFrame((2000 + 300 * gaussian(12, 4)).round(2), DAYS, list("abcd"))


def continental(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


SPELLINGS = {
    "p": "{:.2f} p".format,
    "bp": "{:.2f} bp".format,
    "r": "{:.2f}r".format,
    "E": "{:,.2f} E".format,
    "(p)": "{:.2f} (p)".format,
    "[e]": "{:.2f}[e]".format,
    "**": "{:.2f}**".format,
    "†": "{:.2f}†".format,
    "R$": lambda value: f"R$ {continental(value)}",
    "zł": lambda value: f"{continental(value)} zł",
    "Kč": lambda value: f"{continental(value).replace('.', chr(160))}\u00a0Kč",
    "kr.": lambda value: f"kr. {continental(value)}",
    "CHF": lambda value: f"CHF {value:,.2f}".replace(",", "'"),
    "US$": "US${:,.2f}".format,
    "₩": "₩{:,.2f}".format,
    "円": "{:,.2f}円".format,
    "EUR": "{:.2f} EUR".format,
    "kg": "{:.2f} kg".format,
    "°C": "{:.2f}°C".format,
}
WRITERS = {
    "commas": lambda frame: frame.to_csv(),
    "semicolons": lambda frame: frame.to_csv(sep=";"),
    "tabs, no labels": lambda frame: frame.to_csv(sep="\t", index=False),
    "bars, no header": lambda frame: frame.to_csv(sep="|", header=False),
    "json": lambda frame: frame.reset_index().to_json(orient="records"),
    "frame": lambda frame: frame,
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("columns", ["c", "bcd", "abcd"])
@pytest.mark.parametrize("mark", SPELLINGS)
def test_a_mark_is_taken_off_and_named(mark, columns, writer):
    show = SPELLINGS[mark]
    frame = PLAIN.map(continental if show(1.5).count(",") else "{:.2f}".format)
    frame[[*columns]] = PLAIN[[*columns]].map(show)
    result = estimate(WRITERS[writer](frame))
    assert_close(result.mean, PLAIN.mean().to_numpy())
    assert repr(mark) in said(result)["marked_numbers"]


@pytest.mark.parametrize("cells", [np.s_[0, :], np.s_[-1, :], np.s_[3, 1], np.s_[::2, ::2]])
@pytest.mark.parametrize("size", [1, 400])
def test_flags_on_some_whole_numbers(cells, size):
    counts = pd.concat([PLAIN.astype(int)] * size).set_axis(range(12 * size)).rename("s{}".format)
    flagged = counts.astype(object)
    flagged.iloc[cells] = counts.map("{} b".format).iloc[cells]
    assert_close(estimate(flagged.to_csv()).mean, counts.mean().to_numpy())


@pytest.mark.slow
def test_marks_in_a_workbook():
    rows = PLAIN.map(SPELLINGS["zł"]).reset_index().to_numpy().tolist()
    result = estimate(io.BytesIO(workbook(a=[["date", *"abcd"], *rows])))
    assert_close(result.mean, PLAIN.mean().to_numpy())


@pytest.mark.parametrize("cell", ["-R$ 5,50", "R$ -5,50", "(R$ 5,50)", "−5,50 zł", "-550%*"])
def test_signs_and_per_cent_beside_a_mark(cell):
    assert estimate(f"id;a;b\nx;{cell};1,5\ny;{cell};2,5\n").mean[0] == -5.5


def test_an_agencys_gaps_and_flagged_years():
    text = "year,a,b\n2019,1.5,2.5\n2020,: c,3.5\n2021,:,1.5\n2022,2.5,0.5\n2023 p,3.5,1.5 e\n"
    assert_close(estimate(text, missing="drop_samples").mean, [2.5, 1.5])


@pytest.mark.parametrize(
    "cells",
    [
        [f"{value} ± 0.4" for value in PLAIN.a],
        [f"{value} ({k / 10})" for k, value in enumerate(PLAIN.a)],
        [f"{value} {'kg' if k % 2 else 'lb'}" for k, value in enumerate(PLAIN.a)],
        [f"{value / 100:.3f} {'NS'[k % 2]}" for k, value in enumerate(PLAIN.a)],
        [f"{'USD' if k % 2 else 'EUR'} {value}" for k, value in enumerate(PLAIN.a)],
        [f"XOF {value}" for value in PLAIN.a],
        [f">{value}" for value in PLAIN.a],
        [f"{7200 + k} JP" for k in range(12)],
        ["5 mg", "10 mg", "20 mg"] * 4,
        [f"{2**k} mg" for k in range(12)],
        ["24 h", "0", "48 h"] * 4,
        ["14 d", "0", "7 d"] * 4,
        [f"{10 + k} {'sd'[k % 2]}" for k in range(12)],
        [f"{k}.5 {'gt'[k % 2]}" for k in range(12)],
        ["5 A", "5 B", "6 A", "6 B"] * 3,
        ["<0.05"] * 12,
    ],
    ids=lambda cells: cells[0],
)
def test_digits_that_cannot_be_read_are_never_left_out_as_routine(cells):
    frame = PLAIN.assign(odd=cells)
    for sent in (frame.to_csv(), frame):
        result = estimate(sent)
        assert result.variables == [*"abcd"]
        assert repr(cells[0]) in said(result)["unread_numbers"]
        assert "unread_numbers" not in said(estimate(sent, exclude="odd"))


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(
    "names",
    [["0.5 h", "6 h", "1 d", "2 d"], ["1.1a", "1.2a", "1.1b", "1.2b"], ["0", "2 h", "4 h", "8 h"],
     ["1", "2 (R)", "3 (R)", "4 (R)"]],
)  # fmt: skip
def test_a_header_with_digits_is_no_flagged_sample(names, labelled):
    text = (PLAIN / 400).set_axis(names, axis=1).rename("s{}".format).rename_axis("Subject")
    assert estimate(text.to_csv(index=labelled)).variables == names


def test_numbered_items_with_stars_are_a_header():
    answers = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (12, 4)))
    result = estimate(answers.set_axis(["1*", "2", "3*", "4"], axis=1).to_csv(index=False))
    assert (result.variables, result.n_samples) == (["1*", "2", "3*", "4"], 12)


def test_a_first_sample_that_is_all_provisional():
    frame = PLAIN.astype(object).rename_axis(None)
    frame.iloc[0] = PLAIN.iloc[0].map("{} (p)".format)
    assert_close(estimate(frame.to_csv()).mean, PLAIN.mean().to_numpy())


def test_labels_with_digits_stay_routine():
    frame = PLAIN.set_axis(["1 Mo", "3 Mo", "0.5 h", "400 nm"], axis=1).assign(
        patient_id=[f"{1000 + k} b" for k in range(12)],
        batch=[f"B{k // 4:02}" for k in range(12)],
        gene=[f"ENSG{k:011}" for k in range(12)],
    )
    for labels in (DAYS, [f"{k} h" for k in range(12)], [f"{k:06}.SZ" for k in range(12)]):
        result = estimate(frame.set_index(pd.Index(labels, name="time")).to_csv())
        assert result.variables == list(frame.columns[:4])
        assert said(result).keys().isdisjoint({"unread_numbers", "marked_numbers"})


@pytest.mark.parametrize("cell", ["5 kg", "12b", "1.5e", "2.5 m", "10²"])
def test_a_lone_unit_or_a_slip_is_still_an_error(cell):
    frame = PLAIN.astype(object)
    frame.iloc[4, 2] = cell
    assert repr(cell) in refusal(frame.to_csv()).detail


def test_covariates_with_marks():
    doses, factor = ["5 mg", "10 mg", "40 mg"] * 4, gaussian(12, 1, seed=3)[:, 0].round(2)
    sheet = pd.DataFrame({"dose": doses, "price": [f"R$ {value}" for value in factor]}, DAYS)
    plain = pd.DataFrame({"dose": [*"xyz"] * 4, "price": factor}, DAYS)
    expected = estimate(PLAIN, covariates=plain).variances
    assert_close(estimate(PLAIN, covariates=io.StringIO(sheet.to_csv())).variances, expected)
    assert_close(estimate(PLAIN.join(sheet).to_csv(), covariates="dose,price").variances, expected)


def test_marks_in_a_long_table():
    long = PLAIN.map("{} p".format).stack().rename_axis(["date", "ticker"]).rename("price")
    assert_close(estimate(long.to_csv()).mean, PLAIN.mean().to_numpy())


@pytest.mark.parametrize("spelling", ["{}M", "{} p"])
def test_a_column_that_is_not_used_needs_no_warning(spelling):
    text = PLAIN.assign(volume=PLAIN.a.map(spelling.format)).to_csv()
    codes = {"abbreviated_numbers", "marked_numbers"}
    assert codes & said(estimate(text)).keys()
    for options in ({"exclude": "volume"}, {"exclude": "6"}, {"exclude": "v*"}, {"include": "a,b"}):
        result = estimate(text, points=io.StringIO(text), outputs="mahalanobis", **options)
        model = widecov.fit(io.StringIO(text), method="oas", **options)
        scored = model.outputs(points=io.StringIO(text), outputs="mahalanobis")
        assert codes.isdisjoint([*said(result), *said(scored)])
