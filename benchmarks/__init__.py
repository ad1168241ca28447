"""Measurements, each beside its peer in the same run. Run them alone, through the Makefile."""
