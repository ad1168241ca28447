"""The checks that give warnings about the data, the fit and the points.

A function called `may_…` is a precheck: it is quick, takes a stack of tables too, and errs toward
yes. Where it says no, the full check beside it would find nothing.
"""
