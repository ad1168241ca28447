"""Splitting a study's trials into chunks, and running one chunk."""

import functools
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from widecov.core.breakdown import NUMERICAL_ERRORS
from widecov.core.losses import loss_of
from widecov.core.samples.dataset import Dataset
from widecov.core.samples.row_dependence import RowDependence
from widecov.core.samples.sample import Sample
from widecov.core.treatments.pairing import needs_contrasts
from widecov.core.treatments.pipeline import Recipe, to_sample
from widecov.runtime.threads import blas_threads
from widecov.simulation.populations import Cell
from widecov.simulation.results import Tally
from widecov.simulation.spec import SimulationSpec, StudyMethod

_CHUNK_OPERATIONS = 1e10  # a few tenths of a second
_DEFAULT_DF = 5.0  # degrees of freedom of `student_t`
_LARGEST_LOSS = 1e150  # its square must still be a float64


@dataclass(frozen=True)
class Chunk:
    """One unit of a job's work: a study's trials `start` up to `stop` in one cell, and their cost.

    A cell is one combination of p, n and the population's parameters. The fit of a stored model is
    a job of one chunk.
    """

    cell: int  # its index among the spec's cells
    start: int
    stop: int
    operations: float
    memory: int = 0  # bytes, at most


def plan_chunks(spec: SimulationSpec) -> list[Chunk]:
    """Split a study's trials into chunks that each take a few tenths of a second, or one trial.

    Early trials of every cell come first, so that whole curves appear soon and then sharpen.
    """
    chunks = []
    for index, cell in enumerate(spec.cells()):
        cost, memory = spec.trial_operations(cell), spec.trial_memory(cell)
        size = max(1, int(_CHUNK_OPERATIONS / cost))
        for start in range(0, spec.trials, size):
            stop = min(start + size, spec.trials)
            chunks.append(Chunk(index, start, stop, cost * (stop - start), memory))
    return sorted(chunks, key=lambda chunk: (chunk.start, chunk.cell))


def run_chunk(spec_json: str, chunk: Chunk) -> list[Tally]:
    """Run a chunk of a study's trials, and return the totals of each loss, method by method."""
    spec = SimulationSpec.model_validate_json(spec_json)
    cell = spec.cells()[chunk.cell]
    totals = [Tally()] * (len(spec.methods) * len(spec.losses))
    with blas_threads(), np.errstate(all="ignore"):
        for trial in range(chunk.start, chunk.stop):
            data = draw_dataset(spec, cell, trial)  # whose rows are independent by construction
            # Methods that treat the draw alike share a sample, and so its factorisations.
            sample_for = functools.cache(
                functools.partial(to_sample, data, dependence=RowDependence.none(len(data.values)))
            )
            scores = (t for m in spec.methods for t in _score(spec, m, cell, sample_for, trial))
            totals = [total + score for total, score in zip(totals, scores, strict=True)]
    return totals


def draw_dataset(spec: SimulationSpec, cell: Cell, trial: int) -> Dataset:
    """Draw one trial's n × p data, with the true covariance that they come from.

    The seed combines the spec's, the cell's values and the trial, so the draw is the same in any
    study that has that cell and seed.
    """
    key = zlib.crc32(np.array(list(cell.values()), "<f8").tobytes())
    random = np.random.default_rng(np.random.SeedSequence(spec.seed, spawn_key=(key, trial)))
    truth, root = spec.population.draw(cell, random, spec.field.parts)
    data = random.standard_normal((int(cell["n"]), len(root))) @ root
    if spec.distribution == "student_t":
        df = spec.df or _DEFAULT_DF
        data *= np.sqrt((df - 2) / random.chisquare(df, (len(data), 1)))  # keeps the covariance
    return Dataset.of(data, covariances={"truth": truth}, parts=spec.field.parts)


def _score(
    spec: SimulationSpec,
    choice: StudyMethod,
    cell: Cell,
    sample_for: Callable[[Recipe], Sample],
    trial: int,
) -> Iterator[Tally]:
    """Fit one method in one trial, and yield a one-trial `Tally` for each loss, failed or not."""
    recipe = Recipe(spec.center, robust=bool(choice.robust), standardize=choice.standardize)
    try:
        method = spec.method_for(choice, cell)
        # Only complex rows are prepared for folds in a way of their own.
        sample = sample_for(
            replace(recipe, uses_folds=method.uses_folds and needs_contrasts(spec.field))
        )
        assert sample.population is not None
        form = method.estimate(sample).form
        values = [loss_of(name, form, sample.population, spec.field.parts) for name in spec.losses]
    except NUMERICAL_ERRORS as error:
        yield from [Tally.failed(trial, str(error))] * len(spec.losses)
        return
    for value in values:
        yield (
            Tally.of(value) if value < _LARGEST_LOSS else Tally.failed(trial, "The loss overflows.")
        )
