"""Complex data on their way in: checking them, splitting them, and warning of them.

Each function leaves real data as they are, so that its caller need not ask which kind it has.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import evenly_spaced
from widecov.core.number_fields import COMPLEX, NumberField, field_of
from widecov.core.samples.dataset import Dataset, check_range
from widecov.errors import UnusableError
from widecov.estimation.options.requests import SampleOptions
from widecov.runtime.guard import Guard
from widecov.tables.grids.cells import parse_complex
from widecov.tables.table import Table, as_real_values
from widecov.vocabulary.warnings import FitWarning, Notice

_CHECKED_VARIABLES = 64
_BY_CHANCE, _ONE_SIDED = 1e-5, 0.7


def check_selection(data: Dataset, table: Table, options: SampleOptions) -> Dataset:
    """Return the data selected from `table`, refusing options that complex data cannot take.

    Cells of text have no dtype, so if those in use have no imaginary part, they become real.
    """
    if not table.is_complex:
        return data
    if table.column_numbers is not None and not np.any(np.abs(data.values.imag) > 0):
        return replace(data, values=data.values.real)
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
    return data


def in_field(field: NumberField, values: NDArray[Any], name: str) -> NDArray[Any]:
    """Convert the array called `name` to a fit's `field`, real or complex.

    For a real fit, an imaginary part other than zero is refused.
    """
    if field is COMPLEX:
        return values.astype(np.complex128, copy=False)
    remedy = " The fit is of real data. Send `data` as complex too, or each part as a row."
    return as_real_values(values, f"`{name}`", remedy)


def split_into_parts(data: Dataset, guard: Guard) -> Dataset:
    """Return complex data (n × p) as real data (n × 2p), which is how methods see them."""
    if field_of(data.values) is not COMPLEX:
        return data
    guard.claim(40 * data.values.size)
    check_range(data.values, np.fmax.reduce(np.abs(data.values)).astype(np.float64))
    epsilon = data.epsilon.repeat(2) if isinstance(data.epsilon, np.ndarray) else data.epsilon
    values, variables = COMPLEX.split(data.values), COMPLEX.split_axis(data.variables)
    return replace(data, values=values, variables=variables, epsilon=epsilon, parts=2)


def not_circular(data: Dataset, center: bool) -> list[Notice]:
    """Warn if most complex variables keep to one line of the plane, instead of having any phase.

    `data` holds their real and imaginary parts (n × 2p). For a circular variable x with m degrees
    of freedom, |Σx²|² / (Σ|x|²)² is about 2 / (m + 1).
    """
    if data.field is not COMPLEX:
        return []
    some = COMPLEX.join(data.values)[
        :, evenly_spaced(data.values.shape[1] // 2, _CHECKED_VARIABLES)
    ]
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
