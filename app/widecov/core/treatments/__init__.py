"""Treatments: what is done to the data before any method sees them.

`pipeline` has their order. See "Treatments of the samples" in docs/methods.md.
"""
