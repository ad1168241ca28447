"""Find faulty spectra by their p-values. Needs a running server."""

import numpy as np

from widecov.client import Client

random = np.random.default_rng(0)
spectra = np.cumsum(random.normal(size=(140, 300)), axis=1)
known_good, incoming = spectra[:40], spectra[40:]
# A ripple far smaller than the spread at those wavelengths, which only the correlations reveal.
incoming[[7, 42, 77], 200:240] += 1.5 * (-1) ** np.arange(40)

with Client() as client:
    reply = client.estimate(known_good, points=incoming, method="blend", outputs="p_value")

print("outliers:", np.flatnonzero(reply.p_value < 0.001).tolist())
