"""Complex data: seven peers on three real sets, a beamformer's loss, and the time of a fit.

The argument is a folder that has complex/NAME.npy. Without it, the first table is left out.
"""

import sys

import numpy as np

import widecov
from benchmarks import league
from benchmarks.report import row, table, timed, verdict
from tests.support.circular import circular, scatter, scene, sinr_loss
from widecov.runtime.threads import blas_threads

SCENES, LOADINGS = 200, np.geomspace(0.1, 1000, 17)


def score(method, train, test):
    found = widecov.estimate(train, method=method, points=test, outputs="log_likelihood")
    return found.log_likelihood.mean() / train.shape[1]


def margins(folder):
    table(
        *("margin over the best peer", "`blend`", "its worst split", "`auto`", "that peer"),
        *(*league.DIRECTIONS, "targets"),
    )
    for name in league.COMPLEX_NAMES:
        blend, auto = (
            [score(method, *split) for split in league.splits(f"{folder}/complex", name)]
            for method in ("blend", "auto")
        )
        ours, peer = league.margin(name, blend)
        figures = ours, league.worst_lead(name, blend), league.margin(name, auto)[0]
        own = league.large_directions(f"{folder}/complex", name)
        targets = f"{verdict(ours, least=1e-9)}; {verdict(own[0], least=0.75)}"
        row(name, *(f"{x:.3f}" for x in figures), peer, *league.cells_of(own), targets)


def beams(error, n=20):
    """`error` is the deviation of each sensor's complex gain, which no method is told."""
    scenes, ones = [scene(seed, n, error=error) for seed in range(SCENES)], np.ones(64)
    table(f"SINR lost, dB: {n} snapshots, gain errors of {error:.0%}", "mean", "worst", "target")

    def report(label, beam_of, target=None):
        lost = [sinr_loss(beam_of(data), truth) for data, truth in scenes]
        mark = verdict(np.mean(lost), most=target) if target else "none"
        row(label, f"{np.mean(lost):.2f}", f"{max(lost):.2f}", mark)
        return np.mean(lost)

    def by(method):
        asked = {"method": method, "center": False, "rhs": ones, "outputs": "solution"}
        return lambda data: widecov.estimate(data, **asked).solution[0]

    def loaded(loading):
        return lambda data: np.linalg.solve(scatter(data) / len(data) + loading * np.eye(64), ones)

    rival = report("`cross_validated`", by("cross_validated"))
    report("`blend`", by("blend"), round(rival + 1.5, 2) if error else 1)
    for method in ("auto", "ledoit_wolf", "oas", "cholesky"):
        report(f"`{method}`", by(method))
    best = min(LOADINGS, key=lambda x: sum(sinr_loss(loaded(x)(d), t) for d, t in scenes))
    report(f"diagonal loading at its best fixed value, {best:.3g}", loaded(best))


def times():
    table("60 × 200", "complex, ms", "real, ms", "ratio")
    data = circular(60, 200)
    for method in ("cholesky", "oas", "blend"):
        both = [
            timed(lambda x=x, m=method: widecov.estimate(x, method=m))[0]
            for x in (data, data.real.copy())
        ]
        row(f"`{method}`", *(f"{1e3 * x:.1f}" for x in both), f"{both[0] / both[1]:.1f}")


if __name__ == "__main__":
    with blas_threads():
        for folder in sys.argv[1:]:
            margins(folder)
        beams(0)
        beams(0.05)
        beams(0.05, n=13)
        times()
