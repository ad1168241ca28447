"""Complex data on their way in: what is refused for them, and their split into real parts."""

from dataclasses import replace

import numpy as np

from widecov.core.number_fields import COMPLEX
from widecov.core.samples.dataset import Dataset, check_range
from widecov.errors import UnusableError
from widecov.estimation.options.requests import SampleOptions
from widecov.tables.grids.cells import parse_complex


def check_options(options: SampleOptions) -> None:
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


def in_parts(data: Dataset) -> Dataset:
    """With each variable as two columns, which is how the core sees them."""
    check_range(data.values, np.fmax.reduce(np.abs(data.values)).astype(np.float64))
    epsilon = data.epsilon.repeat(2) if isinstance(data.epsilon, np.ndarray) else data.epsilon
    values, variables = COMPLEX.split(data.values), data.variables.of_parts()
    return replace(data, values=values, variables=variables, epsilon=epsilon, parts=2)
