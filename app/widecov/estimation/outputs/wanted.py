"""What a caller wants of a fit: which outputs, and how much of each."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from widecov.core.linalg import Indices
from widecov.core.samples.axis import Axis
from widecov.errors import UnusableError, listing, quote
from widecov.estimation.options.requests import OutputOptions
from widecov.tables.names import match_names
from widecov.vocabulary.outputs import DEFAULT_OUTPUTS, OUTPUTS, needed_arrays


@dataclass(frozen=True)
class Wanted:
    """The outputs that a caller asks for, with the `subset` and `top` that cut them."""

    outputs: Sequence[str]
    subset: Sequence[str] = ()
    top: int | None = None
    as_text: bool = False  # how the caller will write the result, for its cost
    # The subset's column numbers, once a batch has looked them up. A problem may lack some.
    numbers: Sequence[int] | None = None

    @classmethod
    def of(cls, options: OutputOptions, *, as_text: bool = False) -> Self:
        """Return what the options ask for, which by default is the covariance and the precision."""
        names = dict.fromkeys(DEFAULT_OUTPUTS if options.outputs is None else options.outputs)
        return cls(list(names), options.subset, options.top, as_text)

    def __contains__(self, name: str) -> bool:
        return name in self.outputs

    @property
    def arrays(self) -> set[str]:
        """The names of the arrays, such as `points`, that the outputs are computed for."""
        return needed_arrays(self.outputs)

    @property
    def needs_whole_points(self) -> bool:
        """Whether an output is wanted that cannot be computed for a point with gaps."""
        return "whitened" in self

    def check(self, arrays: Collection[str]) -> None:
        """Refuse an output whose array was not sent, and a `top` or `subset` with no effect."""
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
        if self.subset and outputs and not any(output.by_variable for output in outputs):
            raise UnusableError(
                "invalid_option",
                f"`subset` cuts outputs that have an entry for each variable, and would not change "
                f"{listing([f'`{name}`' for name in self.outputs])}. To score points on some "
                "variables alone, leave their other cells empty, or fit with `include`.",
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
        if self.numbers is not None:
            own = {number: place for place, number in enumerate(variables.numbers.tolist())}
            if not (found := [own[number] for number in self.numbers if number in own]):
                cause = "Every variable of `subset` was dropped, by `min_values` or `missing`."
                raise UnusableError("missing_values", cause)
            return np.array(found)
        places = {str(number): [place] for place, number in enumerate(variables.numbers.tolist())}
        named: dict[str, list[int]] = {}
        for place, name in enumerate(names := variables.names or ()):
            named.setdefault(name, []).append(place)
        places |= named
        for term in (term for term in self.subset if term not in places):
            places[term] = (
                np.flatnonzero(match_names(names, [term])[0]).tolist() if _is_pattern(term) else []
            )
        if unknown := [quote(term) for term in self.subset if not places[term]]:
            raise UnusableError(
                "invalid_option",
                f"`subset` names no variable of the fit: {listing(unknown)}. Give names as they "
                f"stand in `data`, patterns with * and ?, or {variables.word} numbers counting "
                "from 1. A variable that was excluded or dropped is not in the fit.",
            )
        return np.array(
            list(dict.fromkeys(place for term in self.subset for place in places[term]))
        )


def _is_pattern(term: str) -> bool:
    return "*" in term or "?" in term
