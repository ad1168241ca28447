"""The warning that the rows follow each other so closely that they count as far fewer."""

from collections.abc import Mapping
from typing import Any

from widecov.core.treatments.series import SerialCorrelation
from widecov.vocabulary.warnings import FitWarning, Notice


def notices(
    found: SerialCorrelation | None, periods: float, parameters: Mapping[str, Any] | None
) -> list[Notice]:
    """Warn of an autocorrelation that was `found`, and say what a fit's `parameters` did of it.

    A comparison has no `parameters`.
    """
    if found is None:
        return []
    count = f"{found.effective_samples:,.0f}"
    who = "The variables" if found.share == 1 else f"About {found.share:.1%} of the variables"
    how = "swing against" if (found.each.real < 0).mean() > 0.9 else "depend on"
    said = [
        f"{who} {how} their values in the sample before, with an autocorrelation of about "
        f"{found.size:.2f} in size, so that for them {found.samples:,.0f} samples count as about "
        f"{count}."
    ]
    if parameters is None:
        said.append("Only graphical_lasso with select=ebic allows for that.")
    elif order := parameters.get("filter_order"):
        said.append(
            f"So an autoregression of order {order} was taken out of each variable, and the edges "
            "and correlations are those of what is left. If the variables have unlike rhythms, "
            "some edges may still be false."
        )
    else:
        said.append(
            f"The samples were fitted as they are, so chance links are as strong as among {count}. "
            "For a network, use graphical_lasso with select=ebic, which allows for that."
        )
    said.append("If the samples are only sorted by group, send the groups as `covariates`.")
    if periods > 1:
        said.append(
            f"`periods` takes the samples as independent, but for these variables a sum of "
            f"{periods:g} may have on average about {found.widening_of_sum(periods):,.1f} times "
            "the variance that is given."
        )
    return [FitWarning.SERIAL_CORRELATION(" ".join(said))]
