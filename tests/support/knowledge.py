"""Made-up data of which something is known: a map, a group of subjects and a market."""

from dataclasses import dataclass

import numpy as np

import widecov


@dataclass
class Case:
    truth: np.ndarray
    data: np.ndarray
    known: dict  # arrays by name

    def fit(self, **options):
        return widecov.estimate(self.data, **{"method": "blend", **self.known, **options})

    def alone(self, **options):
        return self.fit(**dict.fromkeys(self.known) | options)

    def loss(self, reply):
        """The expected log-likelihood per cell that the estimate loses against the truth."""
        product = reply.precision @ self.truth
        return (np.trace(product).real - np.linalg.slogdet(product)[1] - len(product)) / (
            2 * len(product)
        )

    def reordered(self, order):
        known = {
            name: own[np.ix_(order, order)] if name == "prior" else np.asarray(own)[order]
            for name, own in self.known.items()
        }
        return Case(self.truth[np.ix_(order, order)], self.data[:, order], known)


def drawn(truth, n, random, **known):
    return Case(truth, random.standard_normal((n, len(truth))) @ np.linalg.cholesky(truth).T, known)


def matern(points, length):
    distances = np.linalg.norm(points[:, None] - points, axis=2) / length
    return 0.98 * (1 + distances) * np.exp(-distances) + 0.02 * np.eye(len(points))


def a_map(n=20, p=80, seed=0):
    random = np.random.default_rng(seed)
    points = random.random((p, 2))
    return drawn(matern(points, 1.2 / np.sqrt(p)), n, random, coordinates=points)


def a_grid(n=20, p=80, seed=0):
    points = np.column_stack(np.divmod(np.arange(p), 10)) * 1.0
    return drawn(matern(points, 1.2), n, np.random.default_rng(seed), coordinates=points)


def a_subject(n=20, p=40, seed=0):
    random = np.random.default_rng(seed)
    shared = (np.eye(p) + random.normal(size=(p, p)) / np.sqrt(p)) * random.uniform(1, 3, p)
    own = shared + random.normal(size=(p, p)) / (8 * np.sqrt(p))
    noise = 0.1 * np.eye(p)
    return drawn(own.T @ own + noise, n, random, prior=shared.T @ shared + noise)


def a_market(n=20, p=80, seed=0, size=10):
    random = np.random.default_rng(seed)
    groups = random.permutation(np.arange(p) // size)
    truth = 0.2 + 0.3 * np.equal.outer(groups, groups) + 0.5 * np.eye(p)
    return drawn(truth, n, random, exposures=np.char.add("sector ", groups.astype(str)))


def small_groups(n=20, p=90, seed=0):
    return a_market(n, p, seed, size=3)


def known_loadings(n=20, p=80, seed=0):
    random = np.random.default_rng(seed)
    loadings = random.normal(size=(p, 4))
    return drawn(np.eye(p) + 0.3 * loadings @ loadings.T, n, random, exposures=loadings)


CASES = (a_map, a_grid, a_subject, a_market, small_groups, known_loadings)
