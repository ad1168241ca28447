"""Files as their owners publish them. Each skips where the file is absent; test_tables.py has
the same forms in small."""

import numpy as np
import pytest

from tests.support import literal
from tests.support.data import assert_close, npy, public_data
from tests.support.server import ok, refused, warnings_of

pytestmark = pytest.mark.slow  # since the files may be absent


def post(server, name, **options):
    return server.estimate(public_data(name).read_bytes(), outputs="variances", **options)


# In the file's order, each spectrum is like the one before.
@pytest.mark.parametrize(
    ("name", "rows", "codes"),
    [("sp500.npy", 120, ["runs_low"]), ("gasoline.npy", 60, ["serial_correlation", "runs_low"])],
)
def test_the_papers_estimator(server, name, rows, codes):
    data = np.load(public_data(name))[:rows]
    reply = ok(server.estimate(npy(data)))
    assert (reply["diagnostics"]["rank"], list(warnings_of(reply))) == (rows - 1, codes)
    assert_close(reply["covariance"], literal.cholesky(*literal.centred(data.astype(float), True)))
    assert_close(np.array(reply["covariance"]) @ reply["precision"], np.eye(data.shape[1]), 1e-6)


def test_an_export_from_r(server):
    assert ok(post(server, "raw/gasoline.csv"))["n_variables"] == 402
    spectra = ok(post(server, "raw/gasoline.csv", exclude="octane"))
    assert spectra["variances"] == ok(post(server, "gasoline.npy"))["variances"]


def test_no_header_and_a_label(server):
    reply = ok(post(server, "raw/sonar.all-data"))
    assert reply["variances"] == ok(post(server, "sonar.npy"))["variances"]
    assert "column 61" in warnings_of(reply)["ignored_columns"]


def test_months_as_numbers_and_a_marker(server):
    name = "raw/100_Portfolios_10x10.CSV"
    reply = ok(post(server, name))
    assert (reply["n_samples"], reply["n_variables"]) == (756, 100)
    assert "-99.99" in warnings_of(reply)["suspected_missing_marker"]
    listed = ok(post(server, name, na_values="-99.99", missing="mean"))
    assert set(warnings_of(listed)) == {"ignored_columns", "missing_values"}


def test_a_row_of_codes_and_gaps(server):
    assert refused(post(server, "raw/fredmd_current.csv"), 422) == "missing_values"
    reply = ok(post(server, "raw/fredmd_current.csv", missing="mean"))
    assert (reply["n_samples"], reply["n_variables"]) == (782, 126)
    assert "Transform:" in warnings_of(reply)["ignored_rows"]
