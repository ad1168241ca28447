"""Forms: the structures in which a covariance estimate is held. `Form` is their interface."""

from widecov.core.forms.banded import BandedCovarianceForm, BandedPrecisionForm
from widecov.core.forms.base import Factors, Form
from widecov.core.forms.low_rank import LowRank
from widecov.core.forms.reordered import Reordered
from widecov.core.forms.scaled import Scaled
from widecov.core.forms.summed import SparseLower, Summed
from widecov.core.forms.triangular import Triangular
from widecov.core.forms.whitened import ExactPrecision, Whitened

__all__ = [
    "BandedCovarianceForm",
    "BandedPrecisionForm",
    "ExactPrecision",
    "Factors",
    "Form",
    "LowRank",
    "Reordered",
    "Scaled",
    "SparseLower",
    "Summed",
    "Triangular",
    "Whitened",
]
