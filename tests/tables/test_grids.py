"""Tables as they are really saved: the clean values, or a message that settles the ambiguity."""

import csv
import datetime
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.support.files import DATES, FRAME, NAMES, VALUES, arrow, workbook
from widecov.errors import WidecovError
from widecov.formats.decoding import decode
from widecov.tables.reader_settings import Reading

CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, ROWS = CLEAN.split("\n", 1)
DATED = FRAME.set_index(DATES)


def read(body, **options):
    body = body.encode() if isinstance(body, str) else body
    return decode(body, "", lambda fields, name: Reading(**options)).tables["data"]


def cells(show, separator=","):
    return FRAME.map(show).to_csv(index=False, sep=separator)


def continental(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def indexed(values, name):
    return FRAME.set_index(pd.Index(values, name=name)).to_csv()


def saved_by_numpy(**options):
    text = io.StringIO()
    np.savetxt(text, VALUES, **options)
    return text.getvalue()


ROWS_OUT, COLUMNS_OUT = {"ignored_rows"}, {"ignored_columns"}
ASSUMED = {"ignored_columns", "assumed_index"}
NAMED = {
    "utf-8 mark": (CLEAN.encode("utf-8-sig"), set()),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), set()),
    "utf-16 without mark": (CLEAN.encode("utf-16-be"), set()),
    "utf-32": (CLEAN.encode("utf-32"), set()),
    "windows-1252": (CLEAN.encode("cp1252"), {"assumed_encoding"}),
    "crlf": (CLEAN.replace("\n", "\r\n"), set()),
    "cr": (CLEAN.replace("\n", "\r"), set()),
    "no final newline": (CLEAN.strip(), set()),
    "semicolons": (CLEAN.replace(",", ";"), set()),
    "excel's hint": ("sep=|\n" + CLEAN.replace(",", "|"), set()),
    "spaces": (CLEAN.replace(",", "   "), set()),
    "aligned": (FRAME.to_string(index=False), set()),
    "decimal commas": (FRAME.to_csv(index=False, sep=";", decimal=","), set()),
    "quoted decimal commas": (FRAME.to_csv(index=False, decimal=","), set()),
    "spaces and decimal commas": (FRAME.to_csv(index=False, sep=" ", decimal=","), set()),
    "thousands": (cells("{:,.2f}".format), set()),
    "continental thousands": (cells(continental, ";"), set()),
    "thin spaces": (cells(lambda v: continental(v).replace(".", "\u202f"), "\t"), set()),
    "apostrophes": (cells(lambda v: f"{v:,.2f}".replace(",", "'"), ";"), set()),
    "accounting": (cells(lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}"), set()),
    "per cent": (cells(lambda v: f"{100 * v:.0f}%"), set()),
    "true minus": (CLEAN.replace("-", "−"), set()),
    "all quoted": (FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL), set()),
    "padded": (CLEAN.replace(",", " ,  ").replace("\n", " \n"), set()),
    "trailing separators": (CLEAN.replace("\n", ",\n"), set()),
    "trailing separators below": (HEADER + "\n" + ROWS.replace("\n", ",\n"), set()),
    "leading separators": ("".join(f",{line}\n" for line in CLEAN.splitlines()), set()),
    "empty rows": ("\n\n" + CLEAN.replace("\n", "\n,,,\n\n", 3), set()),
    "title": ("Results, spring 2024\n\n" + CLEAN, ROWS_OUT),
    "padded title": ("Results,,,\nYear,2024,,\n,,,\n" + CLEAN, ROWS_OUT),
    "long title over spaces": (
        "The results of our first run\n" + CLEAN.replace(",", " "),
        ROWS_OUT,
    ),
    "comments": ("# made by hand\n" + CLEAN + "# end\n", ROWS_OUT),
    "units": (f"{HEADER}\nkg,m,s,K\n{ROWS}", ROWS_OUT),
    "units with dashes": (f"{HEADER}\n-,-,-,K\n{ROWS}", ROWS_OUT),
    "full-width digits": (cells(lambda v: "".join(chr(ord(c) + 0xFEE0) for c in str(v))), set()),
    "two header rows": (
        f"Price,Close,Close,Close,Close\n{DATED.to_csv().replace('when', 'Ticker')}",
        COLUMNS_OUT,
    ),
    "two index levels": (
        FRAME.set_index([np.arange(9) // 3, np.arange(9) % 3]).to_csv(),
        COLUMNS_OUT,
    ),
    "year and month": (
        FRAME.set_index(
            pd.MultiIndex.from_product([[2020, 2021, 2022], [1, 5, 9]], names=["year", "month"])
        ).to_csv(),
        COLUMNS_OUT,
    ),
    "a word among identifiers": (indexed([*range(1001, 1008), "QC1", 1009], "sample"), COLUMNS_OUT),
    "genes that sound like dates": (
        indexed([*(f"SEPT{i}" for i in range(8)), "TP53"], ""),
        COLUMNS_OUT,
    ),
    "shuffled counter": (indexed([4, 8, 1, 0, 7, 3, 6, 5, 2], "q"), ASSUMED),
    "summaries, from column B": (
        "".join(
            f",{line}\n"
            for line in (
                indexed(list("abcdefghi"), "who") + "Mean,1,2,3,4\nSD,1,1,1,1"
            ).splitlines()
        ),
        ROWS_OUT | COLUMNS_OUT,
    ),
    "fortran": (cells(lambda v: f"{v:.8E}".replace("E", "D")), set()),
    "pandas columns": (FRAME.to_json(), set()),
    "pandas split": (FRAME.reset_index().to_json(orient="split", index=False), COLUMNS_OUT),
    "pandas table": (FRAME.to_json(orient="table"), COLUMNS_OUT),
    "footnote": (CLEAN + "\nSource: the laboratory\n", ROWS_OUT),
    "numpy header": (saved_by_numpy(header=" ".join(NAMES)), set()),
    "numpy header, commas": (saved_by_numpy(header=HEADER, delimiter=","), set()),
    "pandas index": (FRAME.to_csv(), COLUMNS_OUT),
    "pandas index twice": (pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(), COLUMNS_OUT),
    "shuffled index": (indexed([4, 9, 1, 0, 7, 3, 12, 5, 2], None), COLUMNS_OUT),
    "identifiers": (indexed([40, 9, 11, 20, 7, 3, 12, 5, 2], "patient_id"), COLUMNS_OUT),
    "counter": (indexed(range(1, 10), "run"), COLUMNS_OUT),
    "time axis": (indexed(np.arange(9) / 10, "seconds"), ASSUMED),
    "months": (indexed([*range(202308, 202313), *range(202401, 202405)], "m"), ASSUMED),
    "dates": (DATED.to_csv(), COLUMNS_OUT),
    "dotted dates": (DATED.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"), COLUMNS_OUT),
    "times": (DATED.to_csv(date_format="%Y-%m-%d %H:%M:%S"), COLUMNS_OUT),
    "underscored labels": (indexed([f"2024_{i}" for i in range(9)], "batch"), COLUMNS_OUT),
    "r row names": (FRAME.set_index(np.arange(1, 10)).to_csv(index_label=False), COLUMNS_OUT),
    "label last": (FRAME.assign(kind=list("aabbccdde")).to_csv(index=False), COLUMNS_OUT),
    "codes row": (
        DATED.to_csv().replace("\n", "\nTransform:,5,5,2,1\n", 1),
        ROWS_OUT | COLUMNS_OUT,
    ),
    "total": (indexed(list("abcdefghi"), "who") + "Total,1,2,3,4\n", ROWS_OUT | COLUMNS_OUT),
    "records": (DATED.reset_index().to_json(orient="records", date_format="iso"), COLUMNS_OUT),
    "parquet index": (FRAME.set_index(np.arange(9) ** 2 % 11).to_parquet(), set()),
    "parquet text": (FRAME.astype(str).assign(kind="x").to_parquet(), COLUMNS_OUT),
    "workbook": (
        workbook(
            notes=[["Read me"]],
            data=[
                [None, "Report"],
                [],
                [None, "day", *NAMES],
                *([None, datetime.date(2024, 1, 1 + i), *row] for i, row in enumerate(VALUES)),
            ],
        ),
        ROWS_OUT | COLUMNS_OUT | {"ignored_sheets"},
    ),
    "workbook of text": (workbook(a=[NAMES, *FRAME.map(continental).to_numpy().tolist()]), set()),
}


@pytest.mark.parametrize("case", NAMED)
def test_same_as_the_clean_table(case):
    body, warnings = NAMED[case]
    table = read(body)
    assert table.values.tolist() == VALUES.tolist()
    assert list(table.columns) == NAMES
    assert {notice.code for notice in table.notices} == warnings
    assert not table.faults


@pytest.mark.parametrize(
    "body", [ROWS, saved_by_numpy(), "A title\n" + ROWS, DATED.to_csv(header=False)], ids=range(4)
)
def test_no_header(body):
    table = read(body)
    assert (table.values.tolist(), table.columns) == (VALUES.tolist(), None)


@pytest.mark.parametrize(
    "names",
    [[0, 1, 2, 3], [1, 2, 3, 4], [2019, 2020, 2021, 2022], [90000.5, 90001.0, 90001.5, 90002.0]],
)
@pytest.mark.parametrize("index", [False, True])
def test_numeric_headers(names, index):
    table = read(pd.DataFrame(VALUES, columns=names).to_csv(index=index))
    assert table.values.tolist() == VALUES.tolist()
    assert table.columns == [str(name) for name in names]
    assert "header=false" in table.notices[0].message


@pytest.mark.parametrize(
    "body",
    [
        '"7203","6758","9984","1301"\n' + ROWS,
        "# 7203 6758 9984 1301\n" + ROWS.replace(",", " "),
        workbook(a=[["7203", "6758", "9984", "1301"], *VALUES.tolist()]),
        pd.DataFrame(VALUES, list("abcdefghi"), [7203, 6758, 9984, 1301])
        .rename_axis("Symbol")
        .to_csv(),
    ],
    ids=["quoted", "numpy", "text cells", "corner"],
)
def test_unordered_numeric_headers_that_are_marked_as_such(body):
    table = read(body)
    assert (table.values.tolist(), table.columns) == (
        VALUES.tolist(),
        ["7203", "6758", "9984", "1301"],
    )


def test_numbers_as_the_second_row_of_a_header():
    table = read("Abs,Abs,Abs,Abs\n900,902,904,906\n" + ROWS)
    assert (table.values.tolist(), table.columns) == (VALUES.tolist(), ["900", "902", "904", "906"])


def test_years_over_values_of_their_size():
    assert read("Land,2019,2020,2021\nFR,2700,2600,2950\nIT,2010,1890,2110\n").values.shape == (
        2,
        3,
    )


def test_a_possible_index_is_kept_with_a_warning():
    table = read(indexed([40, 9, 11, 20, 7, 3, 12, 5, 2], "q"))
    assert (table.values.shape, [n.code for n in table.notices]) == ((9, 5), ["suspected_index"])


def test_tables_too_small_to_judge_say_so():
    assert read("0,1\n4,7\n2,2\n").notices[0].code == "suspected_header"
    assert read("0,4.5\n1,2.5\n").notices[0].code == "suspected_index"
    assert read(",x\n0,4\n1,2\n").columns == ["x"]


def test_text_for_a_measurement_drops_no_sample_and_no_variable():
    assert "row 2" in read("id,a,b\ns1,lost,lost\ns2,2.1,3.3\ns3,0.4,2.2\n").faults[2]
    assert "'lost'" in read("a,b\n1.5,lost\n0.5,lost\n2.5,2.2\n1,lost\n").faults[2]
    assert read("id,a,b\ns1,ND,ND\ns2,2.1,ND\ns3,0.4,2.2\n").values.shape == (3, 2)
    assert np.isnan(read("id,a,b\ns1,1.5,2\ns2,,\ns3,0.4,2.2\n").values[1]).all()


def test_a_stored_index_is_the_one_that_index_means():
    assert read(DATED.to_parquet(), index=True).columns == NAMES


def test_wavelengths_beside_a_named_column():
    spectra = np.random.default_rng(0).random((5, 8))
    table = read(pd.DataFrame(spectra, columns=["octane", *range(900, 914, 2)]).to_csv(index=False))
    assert (table.values.tolist(), table.columns[:2]) == (spectra.tolist(), ["octane", "900"])


def test_rising_spectra_and_small_integers_are_samples():
    random = np.random.default_rng(0)
    for values in (np.cumsum(random.random((6, 40)), axis=1), random.integers(0, 9, (30, 8))):
        table = read(pd.DataFrame(values).to_csv(index=False, header=False))
        assert (table.values.tolist(), table.notices) == (values.tolist(), ())
    assert read("1,2,3\n2,1,5\n3,7,4\n").values.shape == (3, 3)


def test_one_column():
    for body in ("x\n1.5\n2\n-3\n", "My data\nx\n1.5\n2\n-3\n", "0\n1.5\n2.25\n-3.5\n"):
        assert read(body).values.shape == (3, 1)
    assert read("1,5\n7,25\n", decimal="comma").values.tolist() == [[1.5], [7.25]]


@pytest.mark.parametrize("marker", ["", "NA", "NaN", "#N/A", "n/a", "null", " ", "-", "gone"])
@pytest.mark.parametrize("column", [0, 3])
def test_markers_for_missing(marker, column):
    frame = FRAME.astype(object)
    frame.iloc[[0, 4], column] = marker
    for header in (True, False):
        table = read(frame.to_csv(index=False, header=header), na_values=["gone"])
        assert np.argwhere(np.isnan(table.values)).tolist() == [[0, column], [4, column]]
        assert not table.faults


def test_staggered_starts_keep_their_rows():
    frame = DATED.copy()
    frame.iloc[:4, 1:] = frame.iloc[0] = frame.iloc[-1, :3] = np.nan
    for header in (True, False):
        np.testing.assert_array_equal(read(frame.to_csv(header=header)).values, frame.to_numpy())


@pytest.mark.parametrize(
    ("body", "option", "settings", "shape"),
    [
        ("a;b\n1,234;2,345\n3,456;1,500\n", "decimal=", {"decimal": "comma"}, (2, 2)),
        ("a;b\n1.234;2.345\n3.456;1.500\n", "decimal=", {"decimal": "point"}, (2, 2)),
        ("0,1,2\n4,1,7\n3,9,2\n5,5,1\n2,0,8\n", "header=", {"header": True}, (4, 3)),
        ("0,1,2\n4,1,7\n3,9,2\n5,5,1\n2,0,8\n", "header=", {"header": False}, (5, 3)),
        (indexed([1, 2, 4, 7, 8, 13, 20, 21, 30], "q"), "index=", {"index": True}, (9, 4)),
        (indexed([1, 2, 4, 7, 8, 13, 20, 21, 30], "q"), "index=", {"index": False}, (9, 5)),
        ("x\n1,5\n7,25\n3,1\n", "`delimiter`", {"delimiter": "semicolon"}, (3, 1)),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(body, option, settings, shape):
    with pytest.raises(WidecovError, match=option):
        read(body)
    assert read(body, **settings).values.shape == shape


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n", "row 3 of `data` has 2 cells"),
        ("1,2,3\n4,5,6\n7,8,9,1\n", "row 3 of `data` has 4 cells"),
        ("1,2\n4,5,6\n7,8,9\n", "row 1 of `data` has 2 cells"),
        (CLEAN[:-10], "row 10"),
        (DATED.to_csv()[:-20], "row 10"),
        (indexed(list("abcdefghi"), "who")[:-20], "row 10"),
        ("a,b\n1,5,2,5\n3,5,4,25\n", "row 1"),
        ('a,b\n1,2\n3,4\n"5,6\n7,8\n', "Row 4 .* never closed"),
        ("a,b\nx,y\n", "no numbers"),
    ],
)
def test_broken_tables(body, message):
    with pytest.raises(WidecovError, match=message):
        read(body)


@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("column", [0, 1, 2])
def test_text_in_a_cell_is_never_a_header_or_a_note(row, column):
    grid = [["1.5", "2.5", "0.5"], ["4.1", "0.2", "6.3"], ["2.7", "8.8", "1.9"]]
    grid[row][column] = "oops"
    fault = read("\n".join(map(",".join, grid))).faults[column + 1]
    assert f"'oops' at row {row + 1}, column {column + 1}" in fault


def test_text_with_a_space_does_not_change_the_delimiter():
    assert "'about 4'" in read("1.5\t2\nabout 4\t3.5\n7\t1\n").faults[1]


def test_mixed_decimal_marks_are_a_fault():
    assert "`decimal`" in read("a;b;c\n1.5;2.5;3,5\n4.25;1.75;2,25\n").faults[3]


def test_a_stated_code_page():
    assert (
        read("温度,湿度\n1,2\n5,3\n".encode("shift_jis"), encoding="shift_jis").columns[0] == "温度"
    )


def test_arrow_keeps_the_precision_of_each_column_and_its_nulls():
    table = read(arrow(pa.table({"a": pa.array([1.5, 0.5], pa.float32()), "b": [7, None]})))
    assert table.epsilon.tolist() == [np.finfo("f4").eps, np.finfo("f8").eps]
    np.testing.assert_array_equal(table.values, [[1.5, 7], [0.5, np.nan]])


def test_a_chosen_sheet():
    book = workbook(one=[[1.5, 2], [4, 3]], two=[[7.5, 1], [2, 9]])
    assert read(book, sheet="two").values[0, 0] == 7.5
    with pytest.raises(WidecovError, match="'one', 'two'"):
        read(book, sheet="three")
