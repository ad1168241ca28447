"""What a fit learns by holding rows out: p-values, error bars, and when to doubt them.

`CrossValidation`, in measuring.py, refits the method to one set of folds, and gives each fold to
every tally that was asked for. See "Held-out rows" in docs/methods.md.
"""
