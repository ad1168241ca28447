"""The one interface of the blend's members."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from widecov.core.estimators.blend.views import View
from widecov.core.estimators.blend.whiteners import Whitener


@dataclass(frozen=True)
class Model(ABC):
    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    def searches(self) -> bool:
        """Whether it needs its view's neighbourhoods."""
        return False

    def rank(self, n: int) -> int:
        """The most that its low-rank part can have, given n samples."""
        return 0

    @abstractmethod
    def fit(self, view: View) -> Whitener:
        """In the view's units. May raise LinAlgError or UnusableError."""

    def whitener(self, view: View) -> Whitener:
        """`fit`, kept for any member that builds on this one."""
        if self not in view.memo:
            view.memo[self] = self.fit(view)
        whitener: Whitener = view.memo[self]
        return whitener
