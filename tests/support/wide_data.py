"""Made-up data of any width, with no p × p matrix behind them."""

import numpy as np
from scipy.ndimage import gaussian_filter


def with_drivers(n, p, seed=0):
    """Eight common drivers, a smooth part, far neighbours, and noise of uneven size."""
    random = np.random.default_rng(seed)
    own = random.standard_normal((n, p))
    own[:, 1:] += 0.6 * own[:, :-1]
    own[:, p // 2 : p // 2 + p // 5] += 1.5 * own[:, random.integers(p // 2, size=p // 5)]
    own *= random.uniform(0.5, 2, p)
    own += random.standard_normal((n, 8)) @ random.standard_normal((8, p)) / 2
    return own


def sparse_spectra(n, p, seed=0):
    """Narrow peaks of very different heights, most of them rare. Nine cells in ten are zero."""
    random, peaks = np.random.default_rng(seed), p // 12
    drivers = 0.4 * random.standard_normal((n, 4)) @ random.standard_normal((4, peaks))
    present = random.random((n, peaks)) < random.beta(0.35, 1.5, peaks) * np.exp(0.7 * drivers)
    heights = np.exp(random.normal(3, 1.3, peaks) + drivers + random.normal(0, 0.5, (n, peaks)))
    centres = random.uniform(7, p - 8, peaks) + random.normal(0, 0.5, (n, peaks)).clip(-1, 1)
    spectra = random.normal(-3, 1.5, (n, p))
    for offset in range(-6, 7):
        places = centres.astype(int) + offset
        shape = present * heights * np.exp(-((places - centres) ** 2) / 4)
        np.add.at(spectra, (np.arange(n)[:, None], places), shape)
    return np.maximum(spectra, 0).round()


def smooth_field(n, p, width=3):
    """A grid of 50 rows, with no noise at all."""
    noise = np.random.default_rng(0).standard_normal((3, n, 50, p // 50))
    scales = zip(noise, np.multiply(width, [0.5, 1, 2]), strict=True)
    return sum(s * gaussian_filter(each, (0, s, s)) for each, s in scales).reshape(n, -1)


def _shuffled_spectra(n, p):
    return np.random.default_rng(1).permutation(sparse_spectra(n, p), axis=1)


def _counts(n, p):
    random = np.random.default_rng(0)
    drivers = 0.4 * random.standard_normal((n, 5)) @ random.standard_normal((5, p))
    return random.poisson(np.exp(random.normal(-2.5, 1.5, p) + drivers)).astype(float)


def _markers(n, p):
    random = np.random.default_rng(0)
    return (random.random((n, p)) < random.beta(0.3, 4, p)).astype(float)


def _far_copies(n, p):
    data = with_drivers(n, p)
    data[:, -(p // 4) :] = data[:, np.random.default_rng(1).integers(p // 2, size=p // 4)]
    return data


AWKWARD = {
    "sparse spectra": sparse_spectra,
    "sparse spectra, shuffled": _shuffled_spectra,
    "sparse counts": _counts,
    "rare binary markers": _markers,
    "a quarter are copies": _far_copies,
    "each column four times": lambda n, p: np.repeat(with_drivers(n, p // 4), 4, axis=1),
    "half are constant": lambda n, p: with_drivers(n, p) * (np.arange(p) % 2),
    "a noiseless field": smooth_field,
    "white noise": lambda n, p: np.random.default_rng(1).standard_normal((n, p)),
    "heavy tails": lambda n, p: (
        with_drivers(n, p) / np.random.default_rng(1).chisquare(3, (n, 1)) ** 0.5
    ),
}
