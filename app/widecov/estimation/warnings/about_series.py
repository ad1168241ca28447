"""The warning that the rows follow each other so closely that they count as far fewer."""

from collections.abc import Mapping
from typing import Any

from widecov.core.treatments.series import SerialCorrelation
from widecov.vocabulary.warnings import FitWarning, Notice


def notices(
    found: SerialCorrelation | None, periods: float, parameters: Mapping[str, Any]
) -> list[Notice]:
    """Warn of an autocorrelation that was `found`, and say what a fit's `parameters` did of it."""
    if found is None:
        return []
    count = f"{found.effective_samples:,.0f}"
    said = [
        f"Each sample follows the one before, with an autocorrelation of about {found.size:.2f} in "
        f"size, so that {found.samples:,.0f} samples count as about {count}."
    ]
    if order := parameters.get("filter_order"):
        said.append(
            f"So an autoregression of order {order} was taken out of each variable, and the edges "
            "and correlations are those of what is left. If the variables have unlike rhythms, "
            "some edges may still be false."
        )
    else:
        said.append(
            f"They were fitted as they are, so the estimate is no surer than one from {count}, and "
            "chance links are stronger. For a network, use graphical_lasso with select=ebic, which "
            "allows for that."
        )
    said.append("If the samples are only sorted by group, send the groups as `covariates`.")
    if periods > 1:
        said.append(
            f"`periods` takes them as independent, but a sum of {periods:g} may have about "
            f"{found.widening_of_sum(periods):.2g} times the variance that is given."
        )
    return [FitWarning.SERIAL_CORRELATION(" ".join(said))]
