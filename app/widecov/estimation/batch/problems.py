"""The problems of a batch, however its arrays were cut into them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from widecov.core.linalg import Indices
from widecov.errors import UnusableError
from widecov.estimation.inputs.table_to_dataset import Selection
from widecov.formats.base import WEIGHTS
from widecov.tables.table import COVARIATES, Table
from widecov.vocabulary.warnings import Notice

OF_SAMPLES = ("data", WEIGHTS, COVARIATES)
BYTES_PER_PROBLEM = 2500  # its label, its item and its part of the reply, with a few warnings


@dataclass(frozen=True)
class Problem:
    selection: Selection
    beside: dict[str, Table]  # `truth`, and the rows that the estimate is applied to

    def tables(self) -> dict[str, Table]:
        return {"data": Table(self.selection.data.values), **self.beside}


class Problems(ABC):
    labels: list[str]
    sizes: list[int]  # how many samples each has, before any is dropped
    whole: Selection  # of all the rows, or of the first slice
    notices: list[Notice]  # that concern them all

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self.notices = [notice for table in tables.values() for notice in table.notices]
        self._tables = {name: replace(table, notices=()) for name, table in tables.items()}
        self.beside = {k: table for k, table in self._tables.items() if k not in OF_SAMPLES}

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Problem:
        return Problem(self._selection(index), sliced(self.beside, index))

    @abstractmethod
    def _selection(self, index: int) -> Selection: ...

    @abstractmethod
    def values(self, indices: Indices) -> NDArray[Any]:
        """b × n × p, for problems of one size."""

    @abstractmethod
    def _are_complete(self) -> NDArray[np.bool_]: ...

    def cost_by_size(self, markers: Sequence[float]) -> list[bool]:
        """For each, whether it costs what any other of its size does, with nothing dropped."""
        whole = self.whole
        if markers or whole.columns or whole.among_variables or whole.data.weights is not None:
            return [False] * len(self)
        alike = self._are_complete()
        if "points" in self.beside and (points := self.beside["points"].values).ndim == 3:
            alike &= ~np.isnan(points.min(axis=(1, 2)))
        return [bool(each) for each in alike.tolist()]

    def is_bare(self, index: int) -> bool:
        """Whether its numbers are all that there is to it."""
        return True

    def place_of(self, index: int) -> dict[str, int]:
        """What its item says of where it stands in the file."""
        return {}

    def _take_notices(self, selection: Selection) -> Selection:
        self.notices += selection.data.notices
        return replace(selection, data=replace(selection.data, notices=()))


def sliced(tables: Mapping[str, Table], index: int) -> dict[str, Table]:
    return {
        name: Table(table.values[index]) if table.values.ndim == 3 else table
        for name, table in tables.items()
    }


def refusal(fault: str) -> UnusableError:
    return UnusableError("invalid_option", f"{fault}.")
