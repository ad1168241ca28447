"""Warnings of dependent rows: samples that are copies or combinations of others."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Array, add_to_diagonal, row_squares
from widecov.core.samples.axis import Axis
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.samples.sample import Sample
from widecov.core.treatments import dependent_rows
from widecov.core.treatments.dependent_rows import lost_directions
from widecov.core.treatments.pipeline import Recipe, design_of
from widecov.core.treatments.sketch import search_width, spread_columns
from widecov.errors import listing
from widecov.vocabulary.warnings import FitWarning, Notice

_DUPLICATE_DISTANCE = 0.01
_TAKEN = (
    "This method took them as independent, so it may be far too confident. {}, or use "
    "method=blend, which allows for them."
)


@dataclass(frozen=True)
class DependenceCheck:
    """A check for rows that are copies or combinations of others, to be finished after the fit.

    It keeps what it needs from before the data are freed. A method with a closed formula takes such
    rows as they are, so they are looked for only if its own factorisation shows a sign of them.
    That costs the fit nothing.
    """

    samples: Axis
    recipe: Recipe
    was_searched: bool
    have_zero_means: bool
    could_hide_dependence: bool  # as gaps can, and variables that are a little fewer than the rows
    narrow: Dataset | None  # what a later search would need

    @classmethod
    def of(cls, data: Dataset, recipe: Recipe) -> "DependenceCheck":
        """Set up the check for dependent rows, keeping only the columns that a search needs."""
        (n, p), narrow = data.values.shape, None
        was_searched = recipe.holds_rows_out(data)
        if not (was_searched or data.summarised_count) and n <= 3 * p:
            width = search_width(n, gaps=recipe.fill is not None)
            narrow = _narrowed(data, width)
        have_zero_means = (
            was_searched and n <= 3 * p and lost_directions.have_zero_means(data.values)
        )
        hidden = recipe.uses_folds and p >= 8 and 0.55 * n < p and (p < n or data.has_gaps)
        return cls(data.samples, recipe, was_searched, have_zero_means, hidden, narrow)

    def notices(self, sample: Sample) -> list[Notice]:
        """Warn of duplicates, combinations and likely residuals. Call it after the fit."""
        if sample.dependence is None:  # as when a covariance was sent, and there are no rows
            return []
        dependence, center = sample.dependence, self.recipe.center
        declared = max((self.recipe.ddof or 0) - center, 0)
        have_zero_means = self.have_zero_means
        if self.narrow is not None and lost_directions.are_suspected(sample):
            dependence = dependent_rows.find_dependence(self.narrow, design_of(self.narrow, center))
            have_zero_means = lost_directions.have_zero_means(self.narrow.values)
        said = [self._of_duplicates(dependence)] if dependence.has_duplicates else []
        if dependence.classes and self.recipe.ddof != 1:
            said.append(
                f"The samples fall into {dependence.classes} tight groups, and were taken as "
                "independent. If each group repeats one specimen, the estimate is far too "
                "confident for new specimens: send one row for each. If the groups are classes or "
                "batches, send them as `covariates`, or set ddof=1 to silence this."
            )
        if dependence.overruled:
            said.append(
                f"The samples lack variance in {dependence.overruled} directions, and were "
                "taken as independent since `ddof` says so. If they are residuals, the estimate is "
                "far too confident: leave `ddof` out."
            )
        if dependence.derived:
            said.append(self._of_derived(dependence))
        elif dependence.lost.shape[1] > declared:
            said.append(self._of_combinations(dependence, sample.parts == 2))
        elif dependence.ambiguous > declared and have_zero_means and self.recipe.ddof != 1:
            said.append(
                _residuals_message(
                    f"lack variance in {dependence.ambiguous} directions, and have no mean"
                )
            )
        found = [FitWarning.LINKED_SAMPLES(" ".join(said))] if said else []
        if not (dependence.lost.size or dependence.derived or self.recipe.ddof is not None):
            if dependence.ambiguous and not have_zero_means:
                sign = f"lack variance in {dependence.ambiguous} directions"
                found.append(FitWarning.LOOKS_LIKE_RESIDUALS(_residuals_message(sign)))
            elif (
                have_zero_means
                and self.could_hide_dependence
                and not dependence.ambiguous
                and sample.parts == 1
            ):
                found.append(
                    FitWarning.LOOKS_LIKE_RESIDUALS(_residuals_message("have a mean of zero"))
                )
        return found + self._near_duplicates(sample, dependence)

    def _of_duplicates(self, dependence: RowDependence) -> str:
        """Return the warning's sentences on rows that repeat others, and what was done."""
        repeats = dependence.repeats
        pairs = [
            f"{self.samples.label(row)} repeats {self.samples.label(dependence.firsts[row])}"
            for row in repeats[:4].tolist()
        ]
        done = (
            f"Each group was merged into one sample, which leaves {len(dependence.distinct):,}."
            if self.was_searched
            else _TAKEN.format("Remove the repeats")
        )
        return f"Some samples are copies or replicates: {listing(pairs, len(repeats))}. {done}"

    def _of_derived(self, dependence: RowDependence) -> str:
        """Return the warning's sentences on rows made from others, as by interpolation."""
        rows = self.samples.listing(np.isin(np.arange(len(dependence.firsts)), dependence.derived))
        done = "They were left out." if self.was_searched else _TAKEN.format("Remove them")
        return f"Some samples are combinations of others, as interpolated ones are: {rows}. {done}"

    def _of_combinations(self, dependence: RowDependence, is_complex: bool) -> str:
        """Return the warning's sentences on mixtures of rows with no variance, as in residuals."""
        count, basis = dependence.lost.shape[1], np.linalg.qr(dependence.lost)[0]
        shares = row_squares(basis)
        involved = shares > 0.02 * shares.max()
        which = "the rows" if involved.mean() > 0.5 else self.samples.listing(involved)
        total = count + self.recipe.center
        done = (
            f"They were treated as residuals that have lost {total} degrees of freedom; "
            f"ddof={total} says so and silences this. If it is the variables that are combinations "
            f"of others, set ddof={int(self.recipe.center)}."
            if self.was_searched
            else _TAKEN.format(f"Set ddof={total}")
        )
        if is_complex:  # which take no `ddof`
            remedy = _TAKEN.format("Send the original samples")
            done = "They were treated as residuals." if self.was_searched else remedy
        return (
            f"Some samples are combinations of others: {count} mixture{'s' * (count > 1)} of "
            f"{which} show{'s' * (count == 1)} no variance, as after a regression. {done}"
        )

    def _near_duplicates(self, sample: Sample, dependence: RowDependence) -> list[Notice]:
        """Warn of two samples that nearly coincide, if there are no more rows than variables."""
        if len(dependence.firsts) > sample.p:
            return []
        if dependence.close:
            row = int(dependence.repeats[0])
            first, second = self.samples.label(dependence.firsts[row]), self.samples.label(row)
        elif pair := _closest_pair(sample):
            assert sample.rows is not None
            first, second = map(sample.rows.label, pair)
        else:
            return []
        message = f"The samples in {first} and {second} nearly coincide."
        if not (dependence.close and self.was_searched):
            message += " That makes some methods far too confident, so remove one."
        return [FitWarning.NEAR_DUPLICATE_SAMPLES(message)]


def _narrowed(data: Dataset, width: int) -> Dataset:
    """Return the data with at most `width` columns, spread over all of them."""
    if data.values.shape[1] <= width:
        return data
    variables = spread_columns(data.values[:, :: data.parts], width // data.parts)
    return data.only_variables(data.field.columns_of(variables))


def rows_are_independent(data: Dataset, center: bool) -> bool:
    """Search for dependent rows, and tell whether there is nothing to warn of."""
    data = _narrowed(data, search_width(len(data.values)))
    dependence = dependent_rows.find_dependence(data, design_of(data, center))
    return not (
        dependence.has_duplicates
        or dependence.lost.size
        or dependence.derived
        or dependence.ambiguous
        or dependence.classes
    )


def _residuals_message(sign: str) -> str:
    """Return the warning that the samples may be regression residuals, given the `sign` of it."""
    return (
        f"The samples {sign}, as residuals do. If they are the residuals of k regressors, the "
        "estimate may be far too confident: set ddof=k, or send the original data with "
        "`covariates`. If some rows were made from others, remove those. If every row is a sample "
        "of its own, ddof=1 silences this."
    )


def may_nearly_coincide(stack: Array) -> NDArray[np.bool_]:
    """Mark the tables (b × n × p) that may have two nearly equal rows; quick, and erring to yes."""
    rows = stack - stack[:, :1]
    gram = rows @ np.ascontiguousarray(rows.mT)
    lengths = np.einsum("bii->bi", gram)
    squares = lengths[:, None] + lengths[..., None] - 2 * gram
    bounds = (
        3 * _DUPLICATE_DISTANCE**2 * squares.sum(axis=(1, 2)) / (rows.shape[1] ** 2 - rows.shape[1])
    )
    return np.asarray(add_to_diagonal(squares, np.inf).min(axis=(1, 2)) <= bounds)


def _closest_pair(sample: Sample) -> tuple[int, int] | None:
    """Return the closest two rows, if they are within 1% of the median distance."""
    if sample.weights is not None:
        sample = sample.unweighted()
    # Distances over a few variables are lower bounds, and the median square is at most twice the
    # mean, so a few variables usually show that there are no duplicates.
    too_far = _DUPLICATE_DISTANCE**2 * 4 * sample.variances.sum() * sample.m / (sample.n - 1)
    # Two rows differ by a mixture of the rows, and no mixture varies less than the last eigenvalue.
    known = vars(sample).get("eigenpairs") if sample.sizes is None else None
    if known and len(known.values) == sample.m and 2 * sample.m * known.values[-1] > too_far:
        return None
    rows = sample.values[:: sample.parts]
    gram, start, step = np.zeros((n := len(rows), n)), 0, max(32, sample.p // 100)
    while start < sample.p:
        part = rows[:, start : start + step]
        part = part if sample.centered else part - part[0]  # an offset would drown the distances
        gram += part @ part.T
        squares = np.diagonal(gram) + np.diagonal(gram)[:, None] - 2 * gram
        np.fill_diagonal(squares, np.inf)
        if squares.min() > too_far:
            return None
        start, step = start + step, max(step, sample.p // 8)
    pairs = squares[np.triu_indices(n, 1)]
    if pairs.min() > _DUPLICATE_DISTANCE**2 * max(np.median(pairs), 1e-10 * pairs.max()):
        return None
    first, second = sorted(divmod(int(squares.argmin()), n))
    return sample.parts * first, sample.parts * second
