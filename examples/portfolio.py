"""A minimum-variance portfolio of 150 assets from 60 days of returns. Needs a running server."""

import numpy as np

from widecov.client import Client

random = np.random.default_rng(0)
exposures = random.normal([[1.0], [0], [0]], 0.4, (3, 150))
own_risk = random.uniform(0.005, 0.03, 150)
returns = random.normal(0, 0.01, (2060, 3)) @ exposures + random.normal(0, own_risk, (2060, 150))
past, future = returns[:60], returns[60:]

with Client() as client:
    for method in ("blend", "ledoit_wolf", "cholesky"):
        # The weights are Σ̂⁻¹1, scaled to sum to one; `solution` gives that with no dense matrix.
        reply = client.estimate(
            past, rhs=np.ones(150), method=method, outputs="solution,solution_sd"
        )
        total = reply.solution[0].sum()
        realised = np.std(future @ reply.solution[0] / total) * np.sqrt(252)
        stated = reply.solution_sd[0] / total * np.sqrt(252)
        print(f"{method}: {realised:.1%} a year out of sample, and {stated:.1%} was stated")
