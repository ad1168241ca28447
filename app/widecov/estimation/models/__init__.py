"""Fits that are kept: checked now, made by a worker, and stored as bytes."""
