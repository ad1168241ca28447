"""Batches: many data sets, called problems, each estimated as if it were a call of its own."""

from widecov.estimation.batch.running import estimate_many

__all__ = ["estimate_many"]
