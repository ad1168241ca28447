"""`POST /v1/preview` shows what a fit with the same body and options would read."""

import numpy as np
import pytest

from tests.support.data import ROOT, gaussian, npy
from tests.support.files import BODIES, FIELD_BODIES, VALUES
from tests.support.server import ok, refused, warnings_of

TABLE = """Survey of 2024
id,a,b,w,age,site,skip
s1,1.5,-999,1,30,x,4
s2,2.25,3,2,41,y,5
s3,20240131,oops,1,35,x,1
s4,0.123456789,2,1,52,y,9
"""


def preview(server, body, content_type="", **options):
    headers = {"Content-Type": content_type}
    return server.http.post("/v1/preview", content=body, headers=headers, params=options)


def by_name(reply, field):
    return {column["name"]: column[field] for column in reply["columns"]}


@pytest.mark.parametrize("name", [*BODIES, *FIELD_BODIES])
def test_every_format_shows_its_numbers(server, name):
    reply = ok(preview(server, *(BODIES | FIELD_BODIES)[name]))
    assert (reply["n_samples"], reply["n_variables"]) == VALUES.shape
    cells = [column["cells"] for column in reply["columns"] if column["role"] == "variable"]
    np.testing.assert_array_equal(np.array(cells, float).T, VALUES[:6])


def test_each_column_has_its_role_and_a_faulty_cell_does_not_stop_it(server):
    options = {
        "exclude": "skip",
        "covariates": "age,site",
        "sample_weights": "w",
        "na_values": -999,
    }
    reply = ok(preview(server, TABLE, **options))
    assert by_name(reply, "role") == {
        "id": "labels",
        "a": "variable",
        "b": "variable",
        "w": "weights",
        "age": "covariate",
        "site": "covariate",
        "skip": "excluded",
    }
    assert (reply["n_samples"], reply["n_variables"]) == (4, 2)
    assert reply["rows"][0] == {"number": 3, "name": "s1", "role": "sample"}
    cells = by_name(reply, "cells")
    assert cells["a"] == ["1.5", "2.25", "20240131", "0.1234568"]
    assert (cells["b"], cells["site"]) == (["", "3", "", "2"], list("xyxy"))
    assert "Survey of 2024" in warnings_of(reply)["ignored_rows"]
    errors = {name: error for name, error in by_name(reply, "error").items() if error}
    assert errors == {"b": server.estimate(TABLE, **options).json()["detail"]}


def test_rows_may_be_the_variables(server):
    genes = (ROOT / "examples" / "genes.tsv").read_bytes()
    options = {"layout": "variables_by_samples", "exclude": "Length,gene26", "covariates": "gene50"}
    reply = ok(preview(server, genes, **options))
    assert [row["role"] for row in reply["rows"][:3]] == ["variable", "excluded", "covariate"]
    assert [column["role"] for column in reply["columns"][:3]] == ["labels", "excluded", "sample"]
    fit = ok(server.estimate(genes, outputs="variances", **options))
    assert (reply["n_samples"], reply["n_variables"]) == (fit["n_samples"], fit["n_variables"])


def test_a_wide_table_shows_its_ends_and_the_columns_between_with_another_role(server):
    reply = ok(preview(server, npy(gaussian(3, 500)), exclude=200, covariates=300))
    numbers = [*range(1, 41), 200, 300, *range(496, 501)]
    assert [column["number"] for column in reply["columns"]] == numbers
    assert reply["n_variables"] == 498


def test_each_term_leaves_out_just_its_own_column(server):
    body = "a,a,b*,b2,c d\n" + "\n".join(",".join(map(str, row)) for row in gaussian(4, 5))
    for column in ok(preview(server, body))["columns"]:
        others = ok(preview(server, body, exclude=column["term"]))["columns"]
        assert [each["number"] for each in others if each["role"] == "excluded"] == [
            column["number"]
        ]


def test_complex_and_infinite_cells(server):
    reply = ok(preview(server, npy(np.array([[1 + 2j, np.inf], [0.5, np.nan]]))))
    assert [column["cells"] for column in reply["columns"]] == [["1+2j", "0.5+0j"], ["inf+0j", ""]]


def test_what_cannot_be_read_is_refused_as_for_a_fit(server):
    conflict = {"input": "covariance", "n_samples": 9, "layout": "variables_by_samples"}
    files = [("a,b\n1,2\n3\n4,5\n", {}), ("", {})]
    for body, options in (*files, (TABLE, {"exclude": "absent"}), (TABLE, conflict)):
        expected = server.estimate(body, **options)
        detail = expected.json()["detail"]
        assert refused(preview(server, body, **options), expected.status_code, detail)
