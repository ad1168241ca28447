"""A study's results: the tallies of its losses, laid out as flat rows."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from widecov.core.estimators.oracle import oracle_risk
from widecov.simulation.spec import SimulationSpec
from widecov.simulation.tally import Tally

ResultRow = dict[str, Any]


def result_rows(spec: SimulationSpec, tallies: Mapping[int, Sequence[Tally]]) -> list[ResultRow]:
    """Return a row of results for each cell, method and loss, with its mean and standard error.

    `tallies` holds the cells that have results so far, by their index.
    """
    cells, rows = spec.cells(), []
    columns = list(itertools.product([(m.method, m.label) for m in spec.methods], spec.losses))
    for index in sorted(tallies):
        cell = cells[index]
        for ((method, label), loss), tally in zip(columns, tallies[index], strict=True):
            row: ResultRow = {"p": cell["p"], "n": cell["n"], "eta": None, "condition": None}
            row |= cell
            row |= {"method": method, "label": label, "loss": loss}
            row |= {"mean": tally.mean, "stderr": tally.stderr, "trials": tally.count}
            if (method, loss, spec.distribution) == ("oracle", "stein", "gaussian"):
                m = int(cell["n"]) - spec.center
                row["exact"] = oracle_risk(int(cell["p"]), m, is_complex=bool(spec.complex))
            if tally.first_failure:
                row |= {"failures": tally.failures, "error": tally.first_failure[1]}
            rows.append(row)
    return rows
