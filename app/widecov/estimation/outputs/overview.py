"""The correlations and eigenvalues that the web console plots, in memory that is linear in p."""

from typing import Any

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from widecov.core.forms import Form
from widecov.core.linalg import Array, blocks
from widecov.core.number_fields import COMPLEX
from widecov.estimation import costs
from widecov.estimation.fitted import Fitted
from widecov.runtime.guard import Cost, Guard
from widecov.runtime.threads import blas_threads

_SHOWN, _LEADING, _ALL_EIGENVALUES = 400, 40, 1500


def overview(fitted: Fitted, guard: Guard) -> dict[str, Any]:
    """Return the correlations among up to 400 evenly spaced variables, and the eigenvalues.

    Complex correlations are shown by their size. A wide fit gives only its largest eigenvalues.
    """
    form, p, names = fitted.form, fitted.form.size, fitted.variables.kept.names
    side = _SHOWN * fitted.variables.field.parts
    cost = Cost(6.0 * 2 * side * p * fitted.structure.rank, 8 * 24 * _LEADING * p + 50 * side**2)
    cost += costs.factorising(p) if p <= _ALL_EIGENVALUES else Cost()
    guard.admit(cost)
    field, parts = fitted.variables.field, fitted.variables.field.parts
    shown = np.linspace(0, p // parts - 1, min(p // parts, _SHOWN)).round().astype(np.intp)
    with blas_threads(cost.operations), guard.stage("outputs"):
        block = form.covariance_among(field.columns_of(shown))
        block = np.abs(field.join_matrix(block)) if field is COMPLEX else block
        deviations = np.sqrt(np.diagonal(block))
        correlation = np.clip(block / deviations / deviations[:, None], -1, 1).round(4)
        eigenvalues = form.eigenvalues() if p <= _ALL_EIGENVALUES else _leading_eigenvalues(form)
    return {
        "positions": (fitted.variables.places(shown) + 1).tolist(),
        "variables": names and [names[index] for index in shown],
        "correlation": correlation,
        "order": _by_cluster(correlation),
        "eigenvalues": parts * eigenvalues[::parts],
    }


def _by_cluster(correlation: Array) -> list[int]:
    """Order variables so that neighbours are alike, as the leaves of an average-linkage tree.

    Variables are near if their correlations with all the others are. That shows groups even where
    the estimate has shrunk every single correlation toward zero.
    """
    if len(correlation) < 3:
        return list(range(len(correlation)))
    profiles = correlation.copy()
    np.fill_diagonal(profiles, 0)
    np.fill_diagonal(profiles, np.abs(profiles).max(axis=1) + 1e-4)
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    tree = linkage(profiles, "average", optimal_ordering=True)
    return [int(leaf) for leaf in leaves_list(tree)]


def _leading_eigenvalues(form: Form) -> Array:
    """Estimate the largest eigenvalues by subspace iteration, which runs a little low."""
    rows = np.random.default_rng(0).standard_normal((2 * _LEADING, form.size))
    for _ in blocks(5, 1):
        rows = np.linalg.qr(form.multiply(rows).T)[0].T
    values = np.linalg.eigvalsh(form.multiply(rows) @ rows.T)[::-1][:_LEADING]
    return np.asarray(np.maximum(values, 1e-16 * values[0]))
