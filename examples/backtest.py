"""A walk-forward minimum-variance backtest, with one call for all its fits. Needs no server."""

import numpy as np

import widecov

WINDOW, HOLD, ASSETS, DAYS = 60, 20, 100, 560

random = np.random.default_rng(0)
exposures = random.normal([[1.0], [0], [0]], 0.4, (3, ASSETS))
own_risk = random.uniform(0.005, 0.03, ASSETS)
returns = random.normal(0, 0.01, (DAYS, 3)) @ exposures + random.normal(0, own_risk, (DAYS, ASSETS))

# Window k ends on the day before period k begins, so no portfolio has seen its own days.
periods = returns[WINDOW:].reshape(-1, HOLD, ASSETS)
print(f"equal weights: {periods.mean(axis=2).std() * np.sqrt(252):.1%} a year")
for method in ("blend", "ledoit_wolf"):
    fits = widecov.estimate_many(
        returns[:-HOLD],
        window=WINDOW,
        step=HOLD,
        method=method,
        rhs=np.ones(ASSETS),
        outputs="solution",
    )
    for warning in fits.warnings:
        print(warning["message"])
    weights = fits.solution[:, 0] / fits.solution[:, 0].sum(axis=1, keepdims=True)
    earned = np.einsum("kda,ka->kd", periods, weights)
    print(f"{method}: {earned.std() * np.sqrt(252):.1%} a year, over {len(weights)} periods")
