import numpy as np
import pytest

from benchmarks.reference import reference_risks
from tests.support import literal
from tests.support.data import ar1, assert_close
from widecov.core.estimators import METHODS
from widecov.core.treatments.pipeline import Recipe, to_sample
from widecov.simulation.presets import PresetSpec
from widecov.simulation.results import result_rows
from widecov.simulation.spec import SimulationSpec
from widecov.simulation.trials import Chunk, draw_dataset, plan_chunks, run_chunk


def spec_of(**fields):
    return SimulationSpec.model_validate({"p": 12, "n": 9, "population": {"kind": "ar1"}, **fields})


def rows_of(spec, cell=0):
    tallies = run_chunk(spec.model_dump_json(), Chunk(cell, 0, spec.trials, 0))
    return result_rows(spec, {cell: tallies})


def test_rows_are_the_mean_and_standard_error_of_literal_losses():
    spec = spec_of(methods=["cholesky"], trials=7)
    draws = [draw_dataset(spec, spec.cells()[0], trial).values for trial in range(7)]
    losses = [literal.stein(literal.cholesky(x, 9), ar1(12, 0.9)) for x in draws]
    (row,) = rows_of(spec)
    assert (row["mean"], row["stderr"]) == pytest.approx(
        (np.mean(losses), np.std(losses, ddof=1) / 7**0.5)
    )


def test_results_do_not_depend_on_the_split_or_on_the_other_methods_and_cells():
    spec = spec_of(methods=["qis"], trials=9)
    a, b, c = (
        run_chunk(spec.model_dump_json(), Chunk(0, *span, 0))[0]
        for span in [(0, 1), (1, 5), (5, 9)]
    )
    larger = spec_of(n=[20, 9], methods=["oas", "qis"], trials=9)
    assert result_rows(spec, {0: [c + a + b]}) == rows_of(spec) == rows_of(larger, cell=1)[1:]
    assert rows_of(spec) != rows_of(spec_of(methods=["qis"], trials=9, seed=1))


def test_every_method_runs_in_a_study():
    rows = rows_of(spec_of(methods=list(METHODS), trials=2, center=True, n=10))
    assert [(row["method"], row["trials"]) for row in rows] == [(name, 2) for name in METHODS]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "center"), [(6, False), (6, True), (30, False)])
def test_the_oracle_meets_its_closed_form(n, center):
    (row,) = rows_of(spec_of(methods=["oracle"], n=n, center=center, trials=1500))
    assert abs(row["mean"] - row["exact"]) < 4 * row["stderr"] < 0.05 * row["exact"]


@pytest.mark.parametrize("distribution", ["gaussian", "student_t"])
@pytest.mark.parametrize(
    ("population", "eigenvalues"),
    [
        ({"kind": "eigenvalues", "values": [4, 2, 1]}, [4, 2, 1]),
        ({"kind": "spiked", "spikes": [9]}, [9, 1, 1]),
        ({"kind": "ar1", "rho": -0.5}, np.linalg.eigvalsh(ar1(3, -0.5))[::-1]),
        ({"kind": "matrix", "matrix": [[2, 1, 0], [1, 2, 0], [0, 0, 5]]}, [5, 3, 1]),
    ],
)
def test_draws_have_the_stated_covariance(population, eigenvalues, distribution):
    spec = spec_of(p=3, n=200_000, population=population, distribution=distribution)
    sample = to_sample(draw_dataset(spec, spec.cells()[0], 0), Recipe(spec.center))
    assert_close(sample.population.eigenvalues(), eigenvalues)
    assert_close(sample.values.T @ sample.values / sample.n, sample.population.covariance, 0.03)
    kurtosis = np.mean(sample.values[:, 0] ** 4) / sample.variances[0] ** 2
    assert kurtosis > 6 if distribution == "student_t" else abs(kurtosis - 3) < 0.1


def test_two_blocks():
    spec = spec_of(p=200, population={"kind": "two_block", "eta": 0.4, "condition": 256})
    large, small = np.split(
        draw_dataset(spec, spec.cells()[0], 0).covariances["truth"].eigenvalues(), [80]
    )
    assert 64 <= large.min() < 70 < 120 < large.max() <= 128
    assert 0.5 <= small.min() < 0.55 < 0.95 < small.max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["risk_vs_condition", "risk_vs_samples", "risk_vs_eta"])
def test_presets_cover_their_cells_and_meet_the_reference_at_both_ends(preset):
    spec, reference = PresetSpec(preset=preset, trials=20).expand(), reference_risks()
    cells = spec.cells()
    assert {(cell["n"], cell["eta"], cell["condition"]) for cell in cells} <= reference.keys()
    trials = [
        (chunk.cell, t) for chunk in plan_chunks(spec) for t in range(chunk.start, chunk.stop)
    ]
    assert sorted(trials) == [(cell, t) for cell in range(len(cells)) for t in range(20)]
    for row in rows_of(spec) + rows_of(spec, len(cells) - 1):
        mean, stderr = reference[row["n"], row["eta"], row["condition"]][row["method"]]
        assert abs(row["mean"] - mean) < 4.5 * np.hypot(row["stderr"], stderr), row
