"""Studies of complex samples, and of a line of sensors."""

import numpy as np
import pytest
from scipy.special import digamma

import widecov
from tests.support import circular as dense
from tests.support.data import assert_close
from tests.support.server import refused
from widecov.core.number_fields import COMPLEX
from widecov.simulation.spec import SimulationSpec
from widecov.simulation.trials import Chunk, draw_dataset, run_chunk

ARRAY = {"kind": "array", "interferers": 3, "power_db": 20}


@pytest.mark.slow
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("population", [{"kind": "two_block"}, {"kind": "ar1"}, ARRAY], ids=str)
def test_the_oracle_has_its_exact_risk(server, population, center):
    spec = {"p": 12, "n": 7, "population": population, "complex": True, "center": center}
    path = server.submit(spec | {"methods": ["oracle"], "losses": ["stein"], "trials": 800})
    (row,), m = server.finished(path)["results"], 7 - center
    exact = sum(np.log(12 + m - 2 * j + 1) - digamma(m - j + 1) for j in range(1, m + 1))
    assert row["exact"] == pytest.approx(exact)
    assert abs(row["mean"] - exact) < 3.5 * row["stderr"] < 0.03 * exact


@pytest.mark.parametrize("population", [{"kind": "spiked", "spikes": [9]}, ARRAY], ids=str)
@pytest.mark.parametrize("law", [{}, {"distribution": "student_t", "df": 12}], ids=str)
def test_draws_are_circular_and_have_their_truth(population, law):
    spec = SimulationSpec(p=5, n=100_000, population=population, complex=True, **law)
    data = draw_dataset(spec, spec.cells()[0], 0)
    rows, truth = (
        COMPLEX.join(data.values),
        2 * COMPLEX.join_matrix(data.covariances["truth"].covariance),
    )
    assert_close(dense.scatter(rows) / len(rows), truth, 0.02)
    assert np.abs(rows.T @ rows / len(rows)).max() < 0.02 * np.abs(truth).max()
    if population is ARRAY:
        assert_close(truth.diagonal(), [301] * 5)
    else:
        assert_close(np.linalg.eigvalsh(truth), [1, 1, 1, 1, 9])


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("method", ["blend", "ledoit_wolf"])
def test_a_trial_is_a_call_and_a_dense_loss(method, center):
    spec = SimulationSpec(p=16, n=10, population=ARRAY, methods=[method], center=center)
    data = draw_dataset(spec, spec.cells()[0], 0)
    truth = 2 * COMPLEX.join_matrix(data.covariances["truth"].covariance)
    found = widecov.estimate(COMPLEX.join(data.values), truth=truth, method=method, center=center)
    sinr, stein = run_chunk(spec.model_dump_json(), Chunk(0, 0, 1, 0))
    assert sinr.mean == pytest.approx(dense.sinr_loss(found.precision.sum(axis=1), truth))
    assert stein.mean == pytest.approx(found.losses["stein"])


def test_the_preset_and_its_plot(server):
    path = server.submit({"preset": "sinr_vs_snapshots", "trials": 2, "methods": ["oas"]})
    rows = server.finished(path)["results"]
    assert [(row["loss"], row["interferers"], row["trials"]) for row in rows] == [
        ("sinr", 10, 2)
    ] * 8
    plot = server.http.get(f"{path}/plot").text
    assert "SINR loss, dB" in plot
    assert "snapshots, n" in plot
    assert "interferers,power_db" in server.http.get(path, params={"format": "csv"}).text


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"complex": False}, "is complex"),
        ({"population": {"kind": "ar1"}, "complex": True, "losses": ["sinr"]}, "`sinr` needs"),
        ({"methods": ["graphical_lasso"]}, "takes no complex"),
    ],
)
def test_refusals(server, change, words):
    spec = {"p": 8, "n": 6, "population": ARRAY} | change
    refused(server.http.post("/v1/simulations", json=spec), 422, words)
