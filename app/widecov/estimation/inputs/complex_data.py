"""Complex data on their way in: the options that they refuse, their split, and their warning."""

from dataclasses import replace

import numpy as np

from widecov.core.linalg import evenly_spaced
from widecov.core.number_fields import COMPLEX
from widecov.core.samples.dataset import Dataset, check_range
from widecov.errors import UnusableError
from widecov.estimation.options.requests import SampleOptions
from widecov.tables.grids.cells import parse_complex
from widecov.vocabulary.warnings import FitWarning, Notice

_CHECKED_VARIABLES = 64
_BY_CHANCE, _ONE_SIDED = 1e-5, 0.7


def check_options(options: SampleOptions) -> None:
    """Refuse the options that have no meaning for complex data."""
    unreal = [text for text in options.na_values if parse_complex(text.strip()) is not None]
    refused = (
        (
            bool(unreal),
            f"na_values={','.join(unreal)}",
            "A real marker such as -999 also finds -999-999j",
        ),
        (options.missing == "impute", "missing=impute", "Use missing=mean or drop_samples"),
        (
            options.transform not in ("none", "differences"),
            f"transform={options.transform}",
            "It is for prices or counts; transform=differences works",
        ),
        (
            (options.ddof or 0) > options.center,
            f"ddof={options.ddof}",
            "Send the original samples, with real `covariates` or with center=true",
        ),
    )
    for applies, option, remedy in refused:
        if applies:
            raise UnusableError("invalid_option", f"{option} takes no complex data. {remedy}.")


def split_into_parts(data: Dataset) -> Dataset:
    """Return complex data (n × p) as real data (n × 2p), which is how methods see them."""
    check_range(data.values, np.fmax.reduce(np.abs(data.values)).astype(np.float64))
    epsilon = data.epsilon.repeat(2) if isinstance(data.epsilon, np.ndarray) else data.epsilon
    values, variables = COMPLEX.split(data.values), COMPLEX.split_axis(data.variables)
    return replace(data, values=values, variables=variables, epsilon=epsilon, parts=2)


def not_circular(data: Dataset, center: bool) -> list[Notice]:
    """Warn of split complex data whose variables keep to one line of the complex plane.

    For a circular variable with m degrees of freedom, |Σx²|² / (Σ|x|²)² is about 2 / (m + 1).
    """
    if data.field is not COMPLEX:
        return []
    values = data.values
    some = COMPLEX.join(values)[:, evenly_spaced(values.shape[1] // 2, _CHECKED_VARIABLES)]
    some = np.nan_to_num(some - np.nanmean(some, axis=0) * center)
    powers, m = np.sum(np.abs(some) ** 2, axis=0), len(some) - center
    shares = np.abs(np.sum(some**2, axis=0))[powers > 0] / powers[powers > 0]
    # Variables that move together give no more evidence than one, whose law this is.
    if not len(shares) or (1 - min(np.median(shares), 1) ** 2) ** ((m - 1) / 2) > _BY_CHANCE:
        return []
    if np.median(shares) < _ONE_SIDED:
        return []
    message = (
        "Most variables keep to one line of the complex plane, as real numbers and BPSK signals "
        "do, but the methods take every phase to be as likely. The estimate is still of E[x xᴴ]; "
        "its likelihoods do not suit these data. If they are real, send them as real numbers."
    )
    return [FitWarning.NOT_CIRCULAR(message)]
