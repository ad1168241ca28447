"""How much each sample counts: by the caller's weights, by its age, or both."""

from dataclasses import replace

import numpy as np

from widecov.core.samples.dataset import NEGLIGIBLE_WEIGHT, Dataset, decayed_weights
from widecov.errors import UnusableError
from widecov.estimation.inputs.by_sample import DescribedRows, keys_of
from widecov.tables.table import Table, as_real_values
from widecov.vocabulary.arrays import WEIGHTS

_FEWEST_CELLS = 8


def weights_from_column(data: Dataset, name: str) -> Dataset:
    """Turn the variable of that name or number into the weights."""
    chosen = np.array([own == name for own in data.variables.names or ()], dtype=bool)
    if not chosen.any():
        chosen = data.variables.numbers.astype(str) == name
    if np.count_nonzero(chosen) != 1 or len(chosen) < 2:
        raise _refusal(
            f"must name one {data.variables.word} of `data` beside the variables, and "
            f"{np.count_nonzero(chosen)} are called {name[:40]!r}. To give the weights themselves, "
            "send them as an array beside `data`"
        )
    weights = as_real_values(data.values[:, chosen.argmax()], "`sample_weights`")
    return replace(data.only_variables(~chosen), weights=weights)


def weights_from_table(data: Dataset, table: Table, rows: DescribedRows) -> Dataset:
    """Return the data weighted by the array `sample_weights`, matched to their `rows`."""
    if table.faults:
        raise UnusableError("not_a_number", next(iter(table.faults.values())))
    height, width = table.values.shape
    if 1 not in (height, width):
        raise UnusableError(
            "invalid_shape",
            f"`sample_weights` must hold one weight for each of the {len(data.values):,} samples "
            f"in `data`; it holds {height:,} × {width:,}.",
        )
    weights = as_real_values(table.values.ravel(), "`sample_weights`")
    labels = table.labels if width == 1 else table.columns
    keys = keys_of(labels, table if width == 1 else None)
    order, _, notices = rows.order_of(WEIGHTS, len(weights), labels, keys)
    return replace(data, weights=weights[order]).with_notices(*notices)


def apply_half_life(data: Dataset, half_life: float | None) -> Dataset:
    """Check the weights, halve them every `half_life` rows back, and scale the largest to 1.

    A sample whose weight is 0, or next to it, is dropped.
    """
    given, samples = data.weights, data.samples
    if given is None and half_life is None:
        return data
    n = len(samples.numbers)
    given = np.ones(n) if given is None else given
    if (wrong := ~(np.isfinite(given) & (given >= 0))).any():
        raise _refusal(
            f"must be finite and 0 or more, but is {given[wrong][0]:g} for the sample in "
            f"{samples.listing(wrong)}. Correct it; a weight of 0 drops its sample"
        )
    if not given.any():
        raise _refusal(f"is 0 for all {n:,} samples. Give at least two of them some weight")
    ages = np.maximum(np.flatnonzero(given)[-1] - np.arange(n), 0)
    weights = decayed_weights(given, ages, half_life or np.inf)
    counts = weights > NEGLIGIBLE_WEIGHT
    if not counts.all() and data.has_gaps:
        # A variable that ended long ago still needs its own rows, however little they weigh.
        seen = ~np.isnan(data.values) & (given > 0)[:, None]
        starved = np.count_nonzero(seen[counts], axis=0) < _FEWEST_CELLS
        counts |= seen[:, starved].any(axis=1)
    data = replace(data, weights=weights)
    return data if counts.all() else data.only_samples(counts)


def _refusal(fault: str) -> UnusableError:
    """Return the `invalid_weights` error that says `fault` of `sample_weights`."""
    return UnusableError("invalid_weights", f"`sample_weights` {fault}.")
