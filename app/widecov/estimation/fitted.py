"""What a fit leaves: all that outputs need, and none of the samples."""

import copy
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from widecov.core.calibration import Calibration
from widecov.core.forms import Form
from widecov.core.linalg import Array
from widecov.core.number_fields import COMPLEX
from widecov.core.samples.sample import Effects
from widecov.estimation.inputs.alignment import Variables
from widecov.estimation.outputs.structure import Structure


@dataclass(frozen=True)
class Refusal:
    """An error that is kept until someone asks for what it concerns."""

    code: str
    detail: str


@dataclass(frozen=True)
class Fitted:
    form: Form  # of complex variables, it and the mean run over their parts
    mean: Array  # p
    variables: Variables
    structure: Structure
    scaled_condition: float  # the condition number at unit diagonal, or a harmless bound on it
    summary: dict[str, Any]  # the fields of a reply, less the mean and the outputs
    effects: Effects | None = None  # of the covariates
    calibration: Calibration | Refusal | None = None  # for `p_value`
    stand_in: "Fitted | None" = None  # of a stored fit, for what its own form cannot give
    periods: float | None = None  # how many samples the form and the mean are the sum of, unless 1

    @property
    def told_mean(self) -> NDArray[Any]:
        """As a reply gives it."""
        return COMPLEX.join(self.mean) if self.variables.is_complex else self.mean

    def for_one_use(self) -> "Fitted":
        """Shares its arrays. A form remembers its dense matrices, and those go with the copy."""
        stand_in = self.stand_in and self.stand_in.for_one_use()
        return replace(self, form=_own_copy(self.form), stand_in=stand_in)

    def telling(self, **facts: Any) -> "Fitted":
        """With more fields for its replies."""
        stand_in = self.stand_in and self.stand_in.telling(**facts)
        return replace(self, summary=self.summary | facts, stand_in=stand_in)


def _own_copy(form: Form) -> Form:
    own = copy.copy(form)
    vars(own).update({k: _own_copy(v) for k, v in vars(form).items() if isinstance(v, Form)})
    return own
