"""The true covariances that studies draw from."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AliasChoices, BeforeValidator, Field

from widecov.core.forms import Form, LowRank, Triangular
from widecov.core.linalg import EPS, Array
from widecov.core.losses import checked_covariance_form
from widecov.core.number_fields import field_with, with_quarter_turns
from widecov.errors import UnusableError
from widecov.estimation.options.parsing import BOXED, WHOLE, OptionsModel, as_list, unboxed

Share = Annotated[float, Field(ge=0, le=1, strict=True)]
Condition = Annotated[float, Field(ge=2, le=1e12, strict=True)]
Correlation = Annotated[float, Field(ge=-0.999999, le=0.999999, strict=True)]
Eigenvalue = Annotated[float, Field(ge=1e-30, le=1e30, strict=True)]
Interferers = Annotated[int, Field(ge=0, le=1000, strict=True), WHOLE]
Decibels = Annotated[float, Field(ge=-60, le=70, strict=True)]
Entry = Annotated[float, Field(ge=-1e30, le=1e30, strict=True)]

Cell = dict[str, float]  # p, n, and one value for each of a population's axes


class _Population(OptionsModel):
    """A family of true covariances, from which each trial of a study draws one."""

    axes: ClassVar[tuple[str, ...]] = ()  # the fields that may be lists

    @abstractmethod
    def draw(self, cell: Cell, random: np.random.Generator, parts: int) -> tuple[Form, Array]:
        """Return the true covariance Σ for one trial, and a root with Σ = rootᵀ root.

        The root is (parts · p) × (parts · p). `parts` is 2 for complex variables, each of which is
        held as a real and an imaginary part, and else 1.
        """

    def grid(self) -> dict[str, list[float]]:
        """Return the values that a study takes for each parameter that may be a list, by name."""
        return {axis: as_list(getattr(self, axis)) for axis in self.axes}

    @property
    def size(self) -> int | None:
        """The number of variables p if the population fixes it, else None."""
        return None

    def check(self, p: int) -> None:
        """Raise UnusableError if the population cannot be drawn with `p` variables."""
        if self.size not in (None, p):
            raise UnusableError(
                "invalid_spec",
                f"`population` has {self.size} variables, but `p` is {p}. Leave `p` out.",
            )


def _rotated(eigenvalues: Array, random: np.random.Generator, parts: int) -> tuple[Form, Array]:
    """Return a covariance with these eigenvalues and uniform random eigenvectors, and its root."""
    noise = random.standard_normal((len(eigenvalues), parts * len(eigenvalues)))
    vectors, triangle = np.linalg.qr(noise if parts == 1 else with_quarter_turns(noise).T)
    vectors = (vectors * np.sign(np.diagonal(triangle))).T
    eigenvalues = eigenvalues.repeat(parts) / parts
    return LowRank(vectors, eigenvalues, 1.0), np.sqrt(eigenvalues)[:, None] * vectors


def _from_matrix(matrix: NDArray[Any], parts: int) -> tuple[Form, Array]:
    """Return a given p × p covariance as a form, and its root."""
    matrix = field_with(parts).split_matrix(matrix / parts)
    form = Triangular.from_dense(matrix / 2 + matrix.T / 2)
    return form, form.rows


class TwoBlock(_Population):
    """A covariance with a block of large and a block of small eigenvalues, rotated at random.

    As in Besson (2025), round(eta · p) of them are uniform on [condition/4, condition/2], and the
    rest on [0.5, 1].
    """

    axes = ("eta", "condition")

    kind: Literal["two_block"]
    eta: Share | Annotated[list[Share], Field(min_length=1)] = 0.25
    condition: Condition | Annotated[list[Condition], Field(min_length=1)] = 256.0

    def draw(self, cell: Cell, random: np.random.Generator, parts: int) -> tuple[Form, Array]:
        """Draw large and small eigenvalues and a rotation; return the covariance and its root."""
        p, largest = int(cell["p"]), cell["condition"] / 2
        eigenvalues = random.uniform(0.5, 1, p)
        eigenvalues[: round(cell["eta"] * p)] *= largest
        return _rotated(eigenvalues, random, parts)


class Eigenvalues(_Population):
    """A covariance with the given eigenvalues, and eigenvectors drawn at random in each trial."""

    kind: Literal["eigenvalues"]
    values: Annotated[list[Eigenvalue], BOXED] = Field(
        min_length=1, validation_alias=AliasChoices("values", "eigenvalues")
    )

    @property
    def size(self) -> int:
        """The number of variables p, which is the number of eigenvalues given."""
        return len(self.values)

    def check(self, p: int) -> None:
        """Raise UnusableError unless there are `p` eigenvalues, within a factor of 1e12."""
        super().check(p)
        _check_span(self.values, "population.values")

    def draw(self, cell: Cell, random: np.random.Generator, parts: int) -> tuple[Form, Array]:
        """Return a covariance with the given eigenvalues and random eigenvectors, and its root."""
        return _rotated(np.array(self.values), random, parts)


class Ar1(_Population):
    """A first-order autoregressive covariance: Σᵢⱼ = rho^|i − j|, in the variables' own order."""

    axes = ("rho",)

    kind: Literal["ar1"]
    rho: Correlation | Annotated[list[Correlation], Field(min_length=1)] = 0.9

    def draw(self, cell: Cell, random: np.random.Generator, parts: int) -> tuple[Form, Array]:
        """Return the covariance rho^|i − j| and its root, which are the same in every trial."""
        index = np.arange(int(cell["p"]))
        return _from_matrix((cell["rho"] ** index)[np.abs(index - index[:, None])], parts)


class Spiked(_Population):
    """A covariance whose eigenvalues are the given `spikes` and then ones, rotated at random."""

    may_be_empty = ("spikes",)

    kind: Literal["spiked"]
    spikes: Annotated[list[Eigenvalue], BOXED] = [300.0, 50.0, 20.0]

    def check(self, p: int) -> None:
        """Raise UnusableError if there are over `p` spikes, or the eigenvalues span over 1e12."""
        if len(self.spikes) > p:
            raise UnusableError(
                "invalid_spec",
                f"`population.spikes` has {len(self.spikes)} values, more than `p` = {p}.",
            )
        _check_span([*self.spikes, 1.0], "population.spikes")

    def draw(self, cell: Cell, random: np.random.Generator, parts: int) -> tuple[Form, Array]:
        """Return a randomly rotated covariance with eigenvalues `spikes` and ones, and its root."""
        ones = np.ones(int(cell["p"]) - len(self.spikes))
        return _rotated(np.concatenate([self.spikes, ones]), random, parts)


class SensorArray(_Population):
    """The complex covariance of a line of sensors that receive unit noise and interferers.

    The sensors are half a wavelength apart. Each trial draws the interferers 5° to 70° off
    broadside.
    """

    axes = ("interferers", "power_db")

    kind: Literal["array"]
    interferers: Interferers | Annotated[list[Interferers], Field(min_length=1)] = 10
    power_db: Decibels | Annotated[list[Decibels], Field(min_length=1)] = Field(
        30.0, description="Of each interferer, over the noise at one sensor."
    )

    def draw(self, cell: Cell, random: np.random.Generator, parts: int) -> tuple[Form, Array]:
        """Draw the interferers' directions, and return the sensors' covariance and its root."""
        p, count = int(cell["p"]), int(cell["interferers"])
        angles = np.radians(random.uniform(5, 70, count) * random.choice([-1, 1], count))
        steering = np.exp(1j * np.pi * np.outer(np.arange(p), np.sin(angles)))
        power = 10 ** (cell["power_db"] / 10)
        return _from_matrix(np.eye(p) + power * steering @ steering.conj().T, parts)


class Matrix(_Population):
    """A covariance matrix that you give, which is the truth in every trial."""

    may_be_empty = ("matrix",)

    kind: Literal["matrix"]
    matrix: list[list[Entry]] = Field(
        validation_alias=AliasChoices("matrix", "values"),
        description="Empty in a job with over 50 variables.",
    )

    @property
    def size(self) -> int:
        """The number of variables p, which is the number of rows in the given matrix."""
        return len(self.matrix)

    def check(self, p: int) -> None:
        """Raise UnusableError unless the matrix is a p × p covariance with variances over 1e-30."""
        super().check(p)
        for number, row in enumerate(self.matrix, 1):
            if len(row) != p:
                raise UnusableError(
                    "invalid_spec",
                    f"`population.matrix` must be square, but row {number} of {p} has {len(row)} "
                    "values.",
                )
        if (
            checked_covariance_form(np.array(self.matrix), "population.matrix", EPS)
            .diagonal()
            .min()
            < 1e-30
        ):
            raise UnusableError("invalid_spec", "`population.matrix` needs variances above 1e-30.")

    def draw(self, cell: Cell, random: np.random.Generator, parts: int) -> tuple[Form, Array]:
        """Return the given covariance and its root, which are the same in every trial."""
        return _from_matrix(np.array(self.matrix), parts)


def _check_span(eigenvalues: list[float], field: str) -> None:
    """Raise UnusableError, naming `field`, if the eigenvalues span a factor of more than 1e12."""
    if max(eigenvalues) > 1e12 * min(eigenvalues):
        raise UnusableError(
            "invalid_spec",
            f"`{field}` may span a factor of 1e12 at most, or losses lose all digits.",
        )


def _with_unboxed_kind(given: Any) -> Any:
    """Replace a population's `kind` by its only item, if it was sent as a list of one."""
    if isinstance(given, dict) and "kind" in given:
        return given | {"kind": unboxed(given["kind"])}
    return given


Population = Annotated[
    TwoBlock | Eigenvalues | Ar1 | Spiked | Matrix | SensorArray,
    Field(discriminator="kind"),
    BeforeValidator(_with_unboxed_kind),
]
