"""The `cross_validated` method, whose eigenvalues are measured on held-out samples."""

from dataclasses import dataclass

import numpy as np

from widecov.core.estimators.eigenvalue_method import EigenvalueMethod, Spectrum, made_decreasing
from widecov.core.linalg import EPS, Array, Indices, column_squares, qr_triangle
from widecov.core.linalg.eigen import WIDEST_GRAM_SPAN
from widecov.core.method import Price
from widecov.core.samples.dataset import effective_count
from widecov.core.samples.folds import FOLDS, held_out_runs
from widecov.core.samples.sample import Sample
from widecov.runtime.guard import checkpoint


@dataclass(frozen=True)
class CrossValidated(EigenvalueMethod):
    """The method that gives each sample eigenvector the variance of held-out samples along it.

    The i-th eigenvalue is each fold's variance along the i-th eigenvector of the other folds. The
    null space gets one value in the same way, and isotonic regression puts the values in order.
    """

    name = "cross_validated"
    best_for = (
        "Real data that break the kernel formulas: heavy tails, drift, near-twin samples, steep "
        "spectra. Usually with standardize=true."
    )
    source = "After Abadir, Distaso and Žikeš (2014), Lam (2016) and Bartz (2016)"
    takes_weights = True
    uses_floors = True

    @property
    def uses_folds(self) -> bool:
        """True: the eigenvalues are always measured by cross-validation."""
        return True

    def shrink(self, spectrum: Spectrum, sample: Sample) -> tuple[Array, float]:
        """Return the held-out variance along each eigenvector (r), and in the null space.

        They are in the units of `spectrum`, and in decreasing order.
        """
        pairs, rank = sample.eigenpairs, len(spectrum.values)
        if rank == sample.parts or sample.m < 2 * sample.parts:
            even = float(spectrum.values.sum()) / spectrum.p
            return np.full(rank, even), even
        # In the eigenvectors' coordinates the folds cost nothing that grows with p.
        scores = pairs.coordinates(sample.values) / np.sqrt(pairs.values.mean())
        steep = spectrum.values[0] > WIDEST_GRAM_SPAN * spectrum.values[-1]
        along = np.ones(sample.n) if sample.multipliers is None else sample.multipliers
        folds = _EigenbasisFolds(
            scores, scores.T @ scores, along, sample.centered, spectrum.p, steep
        )
        runs = self.held_out_runs(sample)
        totals = np.sum(list(map(folds.squares, runs)), 0)
        sizes = 1 if sample.sizes is None else sample.sizes
        variances = totals / np.sum((along * sizes)[np.concatenate(runs)] ** 2)
        values, null_value = made_decreasing(variances[:-1], variances[-1], spectrum.nullity)
        # Samples that repeat across folds can leave nothing at all outside the training span.
        floor = 1e-3 * spectrum.values[-1] * rank / spectrum.p
        return np.maximum(values, floor), max(null_value, float(floor))

    def held_out_runs(self, sample: Sample) -> list[Indices]:
        """Return, for each fold, the indices of the consecutive rows that it holds out."""
        return held_out_runs(sample)

    def price(self, n: int, p: int) -> Price:
        """Return the work and memory of one eigendecomposition, plus a small one per fold."""
        usual, folds = super().price(n, p), FOLDS * 20.0 * min(n, p) ** 3
        return usual.with_operations(usual.operations + folds, refits=FOLDS)


@dataclass(frozen=True)
class RoughlyCrossValidated(CrossValidated):
    """A quicker `cross_validated`, which holds out only one or two of the five folds if it can."""

    def held_out_runs(self, sample: Sample) -> list[Indices]:
        """Return the row indices of the second and fourth folds, or of all if rows are few.

        A large sample needs only the middle one.
        """
        runs = super().held_out_runs(sample)
        if len(runs) < FOLDS or sample.effective_samples < 5 * FOLDS:
            return runs
        return runs[2:3] if sample.is_large else runs[1::2]


@dataclass(frozen=True)
class _EigenbasisFolds:
    """A sample in the coordinates of its r eigenvectors, from which folds are held out."""

    scores: Array  # n × r: the samples, in the coordinates of their eigenvectors
    scatter: Array  # r × r: scoresᵀ scores
    multipliers: Array  # n: what each sample was multiplied by, after centring
    centered: bool
    p: int
    steep: bool  # the eigenvalues span too much for a Gram matrix

    def squares(self, held_out: Indices) -> Array:
        """Return the held-out rows' sums of squares (r + 1) along the other rows' eigenvectors.

        The last is along one direction of the null space.
        """
        checkpoint()
        test, rank = self.scores[held_out], self.scores.shape[1]
        kept = len(self.scores) - len(test)
        before, after = self.multipliers[: held_out[0]], self.multipliers[held_out[-1] + 1 :]
        own, others = self.multipliers[held_out], np.concatenate([before, after])
        mass = others @ others
        shift = -(own @ test) / mass if self.centered else np.zeros(rank)
        if self.steep:
            train = qr_triangle(np.delete(self.scores, held_out, axis=0) - np.outer(others, shift))
            _, singular, rows = np.linalg.svd(train)
            axes, spanned = rows.T, int(np.sum(singular > 1e3 * EPS * singular[0]))
        else:
            scatter = self.scatter - test.T @ test - mass * shift * shift[:, None]
            values, axes = np.linalg.eigh(scatter)
            axes = axes[:, ::-1]
            spanned = int(np.count_nonzero(values > 1e3 * EPS * self.scatter[0, 0]))
        spanned = min(spanned, kept - self.centered)
        squares = np.zeros(rank + 1)
        squares[:-1] = column_squares((test - own[:, None] * shift) @ axes)
        if self.centered:
            squares /= 1 + 1 / effective_count(others**2)  # the training mean's own error
        if spanned < self.p:
            squares[spanned:] = squares[spanned:].sum() / (self.p - spanned)
        return squares
