"""Sample eigenvectors, with the variance that held-out samples show along them."""

from dataclasses import dataclass

import numpy as np

from widecov.core.estimators.eigenvalue_method import EigenvalueMethod, Spectrum, decreasing
from widecov.core.linalg import EPS, Array, Indices, column_squares, qr_triangle
from widecov.core.sample import Sample
from widecov.core.selection import FOLDS, contiguous_folds

_GRAM_TRUSTED_SPAN = 1e10  # six digits are plenty for a variance taken from a few samples


@dataclass(frozen=True)
class CrossValidated(EigenvalueMethod):
    name = "cross_validated"
    best_for = (
        "Real data that break the kernel formulas: heavy tails, drift, near-twin samples, steep "
        "spectra. Usually with standardize=true."
    )
    source = "After Abadir, Distaso and Žikeš (2014), Lam (2016) and Bartz (2016)"

    @property
    def uses_folds(self) -> bool:
        return True

    def shrink(self, spectrum: Spectrum, sample: Sample) -> tuple[Array, float]:
        pairs, rank = sample.eigenpairs, len(spectrum.values)
        if rank == 1 or sample.m < 2:
            even = float(spectrum.values.sum()) / spectrum.p
            return np.full(rank, even), even
        # In the eigenvectors' coordinates the folds cost nothing that grows with p.
        scores = sample.values @ pairs.vectors.T / np.sqrt(pairs.values.mean())
        scatter = scores.T @ scores
        steep = spectrum.values[0] > _GRAM_TRUSTED_SPAN * spectrum.values[-1]
        totals = np.zeros(rank + 1)
        for held_out in contiguous_folds(sample.n):
            totals += _held_out_squares(scores, scatter, held_out, sample, spectrum.p, steep)
        variances = totals / sample.n
        values, null_value = decreasing(variances[:-1], variances[-1], spectrum.nullity)
        # Samples that repeat across folds can leave nothing at all outside the training span.
        floor = 1e-3 * spectrum.values[-1] * rank / spectrum.p
        return np.maximum(values, floor), max(null_value, float(floor))

    def operations(self, n: int, p: int) -> float:
        return super().operations(n, p) + FOLDS * 20.0 * min(n, p) ** 3


def _held_out_squares(
    scores: Array, scatter: Array, held_out: Indices, sample: Sample, p: int, steep: bool
) -> Array:
    """Sums of squares along the other folds' eigenvectors, then along one null direction."""
    test, rank = scores[held_out], scores.shape[1]
    kept = sample.n - len(test)
    shift = -test.sum(axis=0) / kept if sample.centered else np.zeros(rank)
    if steep:
        train = qr_triangle(np.delete(scores, held_out, axis=0) - shift)
        _, singular, rows = np.linalg.svd(train)
        axes, spanned = rows.T, int(np.sum(singular > 1e3 * EPS * singular[0]))
    else:
        values, axes = np.linalg.eigh(scatter - test.T @ test - kept * np.outer(shift, shift))
        axes, spanned = axes[:, ::-1], int(np.sum(values > 1e3 * EPS * scatter[0, 0]))
    spanned = min(spanned, kept - sample.centered)
    squares = np.append(column_squares((test - shift) @ axes), 0)
    if sample.centered:
        squares *= kept / (kept + 1)  # the training mean's own error
    if spanned < p:
        squares[spanned:] = squares[spanned:].sum() / (p - spanned)
    return squares
