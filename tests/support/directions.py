"""An estimate's variance along the directions that people look at, over that of its own rows."""

import numpy as np
from scipy.optimize import nnls

import widecov

TREATMENTS = {
    "nothing": lambda rows: {},
    "`half_life`": lambda rows: {"half_life": len(rows) / 3},
    "`robust`": lambda rows: {"robust": True},
    "gaps": lambda rows: {"missing": "impute"},
}


def first_component(rows):
    """The weights w of the leading principal component, whose scores are rows @ w.conj()."""
    return np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[2][0]


def shares(rows, component, treatment="nothing", **options):
    """`blend`'s variance over the rows': of a component, of the sum, and of the median variable.

    With gaps, a tenth of the cells are hidden from the fit, but not from the rows' own figures.
    """
    options |= TREATMENTS[treatment](rows)
    hidden = (np.random.default_rng(0).random(rows.shape) < 0.1) & (treatment == "gaps")
    some = np.linspace(0, rows.shape[1] - 1, min(rows.shape[1], 400)).astype(int)
    vectors = np.array([component, np.ones(rows.shape[1])])
    found = widecov.estimate(
        np.where(hidden, np.nan, rows),
        method="blend",
        rhs=vectors,
        outputs=["product", "variances"],
        **options,
    )
    weights = 0.5 ** (np.arange(len(rows))[::-1] / options.get("half_life", np.inf))
    columns = np.hstack([rows @ vectors.conj().T, rows[:, some]])
    own = np.diagonal(np.cov(columns, rowvar=False, aweights=weights)).real
    along = np.vecdot(vectors, found.product).real / own[:2]
    varies = own[2:] > 1e-20 * own[2:].max()
    return *along, np.median(found.variances[some][varies] / own[2:][varies])


def long_only(covariance):
    """The portfolio of least variance that has no short position."""
    lower = np.linalg.cholesky(covariance)
    weights = nnls(lower.T, np.linalg.solve(lower, np.ones(len(lower))))[0]
    return weights / weights.sum()
