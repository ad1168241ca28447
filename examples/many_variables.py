"""50,000 variables, where a dense covariance would take 20 GB. Needs a running server."""

import numpy as np

from widecov.client import Client

random = np.random.default_rng(0)
loadings = random.normal(size=(4, 50_000))
data = random.normal(size=(100, 4)) @ loadings + random.normal(size=(100, 50_000))

with Client() as client:
    reply = client.estimate(data.astype(np.float32), method="factor", outputs="factors")

# Σ̂ = diag(diagonal) + loadings · diag(weights) · loadingsᵀ; here is its first row.
factors = reply.factors
first_row = factors["loadings"] @ (factors["weights"] * factors["loadings"][0])
first_row[0] += factors["diagonal"][0]

print("factors:", reply.parameters["rank"])
print(f"size: {sum(part.nbytes for part in factors.values()) / 1e6:.1f} MB")
print(f"agreement with the truth: {np.corrcoef(first_row, loadings[:, 0] @ loadings)[0, 1]:.2f}")
