"""What a map and a group of subjects add to few samples, and a picture of it. Needs no server.

The data are made up, so each estimate can be held against the truth.
"""

import numpy as np
from matplotlib.figure import Figure

import widecov

random = np.random.default_rng(0)


def draw(covariance, count):
    return random.multivariate_normal(
        np.zeros(len(covariance)), covariance, count, method="cholesky"
    )


def partial_correlations(covariance):
    precision = np.linalg.inv(covariance)
    partial = -precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    return partial + np.eye(len(partial))


def fits(rows, truth, name, knowledge):
    """The truth, and `blend` without and with the knowledge; each under a title with its loss."""
    found = {"the truth": truth}
    for title, known in {"alone": {}, f"with {name}": {name: knowledge}}.items():
        fit = widecov.estimate(rows, method="blend", truth=truth, **known)
        print(title := f"{title}: loss {fit.losses['inverse_stein']:.1f}")
        found[title] = fit.covariance
    return found


figure = Figure(figsize=(10.5, 7), layout="constrained")
maps, brains = figure.subplots(2, 3)

# 12 winters at 300 stations, whose weather is alike over about a fifth of the map.
places = random.random((300, 2))
distances = np.linalg.norm(places[:, None] - places, axis=2) / 0.1
weather = 0.97 * (1 + distances) * np.exp(-distances) + 0.03 * np.eye(300)
home = np.linalg.norm(places - 0.5, axis=1).argmin()
estimates = fits(draw(weather, 12), weather, "coordinates", places)
for panel, (title, covariance) in zip(maps, estimates.items(), strict=True):
    correlations = covariance[home] / np.sqrt(np.diag(covariance) * covariance[home, home])
    dots = panel.scatter(
        *places.T, c=correlations, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="0.8"
    )
    panel.plot(*places[home], "k+")
    panel.set(title=title, xticks=[], yticks=[], aspect="equal")
figure.colorbar(dots, ax=maps, label="correlation with the marked station")
maps[0].set_ylabel("12 winters at 300 stations")

# 30 subjects share a sparse network of 40 regions, and each has a few links of their own.
shared = np.triu(random.random((40, 40)) < 0.08, 1) * random.choice([-0.3, 0.3], (40, 40))


def subject():
    links = shared + np.triu(random.random((40, 40)) < 0.01, 1) * random.normal(0, 0.2, (40, 40))
    links = links + links.T
    return np.linalg.inv(links + (0.15 - np.linalg.eigvalsh(links)[0]) * np.eye(40))


others = np.mean([np.cov(draw(subject(), 30).T) for _ in range(29)], axis=0)
brain = subject()
estimates = fits(draw(brain, 30), brain, "prior", others)
for panel, (title, covariance) in zip(brains, estimates.items(), strict=True):
    cells = panel.imshow(partial_correlations(covariance), cmap="RdBu_r", vmin=-0.3, vmax=0.3)
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(cells, ax=brains, label="partial correlation")
brains[0].set_ylabel("one subject's 30 scans of 40 regions")
figure.savefig("knowledge.png", dpi=80)
