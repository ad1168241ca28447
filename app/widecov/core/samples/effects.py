"""What a regression has learnt, by which new rows are adjusted."""

from dataclasses import dataclass

from widecov.core.linalg import Array


@dataclass(frozen=True, eq=False)
class Effects:
    """Of regressors: a row with the regressors z is expected at mean + (z − origin) · slopes."""

    origin: Array  # k
    slopes: Array  # k × p

    def of(self, regressors: Array) -> Array:
        return (regressors - self.origin) @ self.slopes

    def leading(self, count: int) -> "Effects":
        return Effects(self.origin[:count], self.slopes[:count])
