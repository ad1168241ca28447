"""Members that are a diagonal plus a low rank, alone or on what another member leaves."""

from dataclasses import asdict, dataclass

from widecov.core.cross_validation import Tunable
from widecov.core.estimators.blend.member import Model
from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import Chained, DiagonalPlusLowRank, Whitener
from widecov.core.estimators.cross_validated import CrossValidated, RoughlyCrossValidated
from widecov.core.method import Method


@dataclass(frozen=True)
class LowRank(Model):
    """`after` takes out local structure first, so that `method` finds the common drivers left."""

    method: Method
    after: Model | None = None

    @property
    def label(self) -> str:
        shown = ", ".join(f"{key}={value}" for key, value in asdict(self.method).items())
        own = f"{self.method.name}({shown})" if shown else self.method.name
        return f"{self.after.label} then {own}" if self.after else own

    @property
    def searches(self) -> bool:
        return self.after is not None and self.after.searches

    def rank(self, n: int) -> int:
        return min(self.method.value or 0, n) if isinstance(self.method, Tunable) else n

    def fit(self, view: View) -> Whitener:
        sample, method = view.sample, self.method
        first = self.after.whitener(view) if self.after else None
        if first:
            sample = sample.with_values(first.apply(sample.values))
        if isinstance(method, Tunable):
            method = method.with_value(min(method.value or 0, method.largest_tried(sample)))
        if view.is_trial and isinstance(method, CrossValidated):
            method = RoughlyCrossValidated()
        whitener = DiagonalPlusLowRank(method.factors(sample), is_trial=view.is_trial)
        return Chained(first, whitener) if first else whitener
