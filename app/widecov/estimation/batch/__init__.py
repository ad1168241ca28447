"""Many problems in one call, each answered as a call of its own would be."""

from widecov.estimation.batch.running import estimate_many

__all__ = ["estimate_many"]
