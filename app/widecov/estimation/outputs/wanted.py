"""What a caller wants of a fit: which outputs, and how much of each."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from widecov.core.linalg import Indices
from widecov.core.samples.axis import Axis
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.inputs.alignment import Rows, Variables
from widecov.estimation.options.requests import OutputOptions
from widecov.tables.names import charge_for_matching, is_pattern, matches
from widecov.vocabulary.outputs import (
    DEFAULT_DRAWS,
    DEFAULT_OUTPUTS,
    DRAWS,
    ERROR_BARS,
    OUTPUTS,
    needed_arrays,
)

_NUMBER = re.compile(r"[1-9][0-9]{0,17}")


@dataclass(frozen=True)
class Wanted:
    """The outputs that a caller asks for, with the `subset` and `top` that cut them."""

    outputs: Sequence[str]
    subset: Sequence[str] = ()
    top: int | None = None
    as_text: bool = False  # how the caller will write the result, for its cost
    # The subset's column numbers, once a batch has looked them up. A problem may lack some.
    numbers: Sequence[int] | None = None
    given_count: int | None = None  # of draws
    seed: int | None = None
    # The last variables that `chosen` was asked about and its answer, since each step asks again.
    _found: list[tuple[Axis, Indices]] = field(
        default_factory=list, init=False, repr=False, compare=False
    )

    @classmethod
    def of(cls, options: OutputOptions, *, as_text: bool = False) -> Self:
        """Return what the options ask for, which by default is the covariance and the precision."""
        names = dict.fromkeys(DEFAULT_OUTPUTS if options.outputs is None else options.outputs)
        subset, top = options.subset, options.top
        return cls(list(names), subset, top, as_text, None, options.count, options.seed)

    def __contains__(self, name: str) -> bool:
        return name in self.outputs

    @property
    def arrays(self) -> set[str]:
        """The names of the arrays, such as `points`, that the outputs are computed for."""
        return needed_arrays(self.outputs)

    @property
    def error_bars(self) -> list[str]:
        """The names of the wanted outputs that are error bars."""
        return [name for name in self.outputs if name in ERROR_BARS]

    @property
    def draws(self) -> int:
        """How many draws are wanted, which is 0 unless `draws` is among the outputs."""
        return (self.given_count or DEFAULT_DRAWS) * (DRAWS in self)

    @property
    def needs_whole_points(self) -> bool:
        """Whether an output is wanted that cannot be computed for a point with gaps."""
        return "whitened" in self

    def check(self, arrays: Collection[str]) -> None:
        """Refuse an output whose array was not sent, and an option with no effect."""
        outputs = [OUTPUTS[name] for name in self.outputs]
        for name, output in zip(self.outputs, outputs, strict=True):
            if output.needs and output.needs not in arrays:
                raise UnusableError(
                    "missing_array",
                    f"`{name}` is computed for `{output.needs}`, which is absent. Send it too, in "
                    "JSON, npz or a form.",
                )
        if self.top and not any(output.default_top for output in outputs):
            raise UnusableError(
                "invalid_option",
                "`top` counts `links` or `components`. Add one of them to `outputs`, or omit it.",
            )
        if DRAWS not in self and (self.given_count or self.seed is not None):
            raise UnusableError(
                "invalid_option",
                "`count` and `seed` belong to `draws`. Add that to `outputs`, or omit them.",
            )
        if self.subset and outputs and not any(output.by_variable for output in outputs):
            raise UnusableError(
                "invalid_option",
                f"`subset` cuts outputs that have an entry for each variable, and would not change "
                f"{listing([f'`{name}`' for name in self.outputs])}. To score points on some "
                "variables alone, leave their other cells empty, or fit with `include`.",
            )

    def check_against(self, variables: Variables, rows: Rows) -> None:
        """Refuse `effects` of a fit with no covariates, and points that `draws` cannot be given."""
        if "effects" in self and not variables.covariates:
            raise UnusableError(
                "invalid_option",
                "`effects` are the coefficients on `covariates`, and this fit has none. Name or "
                "send some, or leave `effects` out.",
            )
        is_for_draws = DRAWS in self and "points" in rows.values and "points" not in self.arrays
        if is_for_draws and not rows.is_one_point_with_gaps:
            count = len(rows.values["points"])
            raise UnusableError(
                "invalid_shape",
                "`draws` can be given one point with gaps, and `points` has "
                f"{f'{count:,} rows' if count != 1 else 'no gap'}. Send one row, and leave empty "
                "the cells that are to be drawn; or send no `points`.",
            )

    def count(self, name: str, most: int) -> int:
        """Return how many `links` or `components` to give: `top` or its default, up to `most`."""
        return min(self.top or OUTPUTS[name].default_top or 0, most)

    def chosen(self, variables: Axis) -> Indices | None:
        """Return the places of the `subset` among a fit's variables, or None for all.

        A term that is both a name and a number is taken as the name.
        """
        if not self.subset:
            return None
        if self._found and self._found[0][0] is variables:
            return self._found[0][1]
        if self.numbers is None:
            places = _places_of(self.subset, variables)
        else:
            own = {number: place for place, number in enumerate(variables.numbers.tolist())}
            if not len(places := np.array([own[k] for k in self.numbers if k in own])):
                cause = "Every variable of `subset` was dropped, by `min_values` or `missing`."
                raise UnusableError("missing_values", cause)
        self._found[:] = [(variables, places)]
        return places


def _places_of(terms: Sequence[str], variables: Axis) -> Indices:
    """Return the places of the variables that names, numbers or patterns choose, each once."""
    wanted, names, exact = {*terms}, variables.names or (), dict[str, list[int]]()
    for place, name in enumerate(names):
        if name in wanted:
            exact.setdefault(name, []).append(place)
    numbers = [int(term) for term in wanted if _NUMBER.fullmatch(term)]
    for place in np.flatnonzero(np.isin(variables.numbers, numbers)).tolist():
        exact.setdefault(str(variables.numbers[place]), [place])
    patterns = [term for term in wanted - exact.keys() if is_pattern(term)]
    charge_for_matching(names, patterns)
    is_taken, found, unknown = np.zeros(len(variables.numbers), bool), list[Indices](), list[str]()
    for term in dict.fromkeys(terms):
        if term in exact:
            own = np.array(exact[term])
        else:
            own = np.flatnonzero(matches(names, term) if is_pattern(term) else ())
        unknown += [] if len(own) else [quote(term)]
        found.append(own[~is_taken[own]])
        is_taken[own] = True
    if unknown:
        raise UnusableError(
            "invalid_option",
            f"`subset` names no variable of the fit: {listing(unknown)}. Give names as they "
            f"stand in `data`, patterns with * and ?, or {variables.word} numbers counting "
            "from 1. A variable that was excluded or dropped is not in the fit.",
        )
    return np.concatenate(found)
