"""The Stein risk of `spectral` beside its rivals, all on the same draws, at p = 200."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.stats import gmean

from benchmarks.reference import reference_risks
from benchmarks.report import row, table, verdict
from widecov.core.estimators import build_method
from widecov.core.forms import LowRank
from widecov.core.losses import stein
from widecov.core.treatments.pipeline import Recipe, to_sample
from widecov.runtime.threads import blas_threads
from widecov.simulation.spec import SimulationSpec
from widecov.simulation.trials import draw_dataset

P, TRIALS, SIZES = 200, 60, (40, 100, 200, 400)
PAPER = ("cholesky", "ledoit_wolf", "nonlinear_shrinkage", "banded_precision", "banded_covariance")
RIVALS = ("cholesky", "ledoit_wolf", "nonlinear_shrinkage", "qis")


def given(values):
    return {"kind": "eigenvalues", "values": np.asarray(values, dtype=float).tolist()}


POPULATIONS = {
    "power law, 1/k": given(1 / np.arange(1, P + 1)),
    "log-uniform, 1 to 1000": given(np.geomspace(1, 1000, P)),
    "AR(1), 0.9": {"kind": "ar1", "rho": 0.9},
    "spiked: 300, 50, 20": {"kind": "spiked"},
}
HARD_POPULATIONS = {
    "identity": given(np.ones(P)),
    "log-uniform, 1 to 1e6": given(np.geomspace(1, 1e6, P)),
    "ones, and ten at 0.01": given(np.repeat([1, 0.01], [P - 10, 10])),
}


def rotation_bound(sample):
    """The best eigenvalues for the sample eigenvectors, with one value on the null space."""
    vectors, truth = sample.eigenpairs.vectors, sample.population
    along, nullity = truth.mahalanobis(vectors), P - len(vectors)
    return LowRank(
        vectors, 1 / along, nullity and nullity / (np.trace(truth.precision) - along.sum())
    )


def risks(case):
    n, population, names, distribution = case
    spec = SimulationSpec(p=P, n=n, population=population, distribution=distribution, seed=1)
    totals = dict.fromkeys([*names, "spectral", "robust", "bound"], 0.0)
    with blas_threads():
        for trial in range(TRIALS):
            data = draw_dataset(spec, spec.cells()[0], trial)
            sample = to_sample(data, Recipe(spec.center))
            for name in totals:
                if name == "bound":
                    form = rotation_bound(sample)
                elif name == "robust":
                    even = to_sample(data, Recipe(spec.center, robust=True))
                    form = build_method("spectral").estimate(even).form
                else:
                    options = {"bandwidth": 3 * n // 4} if name.startswith("banded") else {}
                    form = build_method(name, **options).estimate(sample).form
                totals[name] += stein(form, sample.population) / TRIALS
    best = min(names, key=totals.get)
    return {**totals, "best": best, "ratio": totals["spectral"] / totals[best]}


def main():
    reference = reference_risks()
    blocks = [(n, {"kind": "two_block", "eta": e, "condition": c}) for n, e, c in reference]
    grids = {}
    with ProcessPoolExecutor() as pool:
        paper = list(pool.map(risks, [(*block, PAPER, "gaussian") for block in blocks]))
        for title, populations, distribution in (
            ("Gaussian", POPULATIONS, "gaussian"),
            ("Student-t, 5 degrees", POPULATIONS, "student_t"),
            ("Gaussian, hard cases", HARD_POPULATIONS, "gaussian"),
        ):
            grids[title] = {
                name: list(pool.map(risks, [(n, population, RIVALS, distribution) for n in SIZES]))
                for name, population in populations.items()
            }

    gaussian, student = (
        [r["ratio"] for rs in grid.values() for r in rs] for grid in [*grids.values()][:2]
    )
    bounds = [cell["rotation_bound"][0] for cell in reference.values()]
    table("`spectral`, Stein risk as a share of", "value", "target")
    for label, value, most in (
        (
            "the best of the paper's five, over its 35 cells",
            gmean([r["ratio"] for r in paper]),
            0.46,
        ),
        ("the same, worst cell", max(r["ratio"] for r in paper), 1.1),
        (
            "the rotation bound, on the same draws",
            gmean([r["spectral"] / r["bound"] for r in paper]),
            1.06,
        ),
        (
            "the reference's rotation bound",
            gmean(np.divide([r["spectral"] for r in paper], bounds)),
            1.06,
        ),
        ("the best of four rivals, over 16 other cases", gmean(gaussian), 0.62),
        ("the same, worst case", max(gaussian), 1.1),
    ):
        row(label, f"{value:.3f}", verdict(value, most=most))
    row(
        "the same 16 cases with Student-t samples (worst)",
        f"{gmean(student):.2f} ({max(student):.2f})",
        "none",
    )

    table("`spectral` with `robust`, over the 16 cases", "share of its plain risk", "target")
    for (title, grid), most in zip(grids.items(), (1.03, 0.40), strict=False):
        share = gmean([r["robust"] / r["spectral"] for rs in grid.values() for r in rs])
        row(title, f"{share:.3f}", verdict(share, most=most))

    for title, grid in grids.items():
        table(title, *(f"n = {n}" for n in SIZES))
        for name, cells in grid.items():
            row(name, *(f"{r['spectral']:.3g} / {r[r['best']]:.3g} `{r['best']}`" for r in cells))
    winners = [cell for cell, r in zip(reference, paper, strict=True) if r["best"] == "cholesky"]
    print(f"\n`cholesky` is the best of the paper's five at (n, η, condition) = {winners}.")


if __name__ == "__main__":
    main()
