"""What a fit learns by holding rows out: p-values, error bars, and when to doubt them.

`CrossValidation`, in measuring.py, refits the method to one set of folds, and gives each fold to
every tally that was asked for. See "Held-out rows" in docs/methods.md.

There are ten contiguous folds, or five if a fit is costly. Each refit treats its rows afresh, and
duplicates stay in one fold. It keeps what the whole fit chose, such as a rank, or `blend`'s weights
and its lift's ratios of held-out to sample variance. Where `blend` was weighed on three folds,
there are five here, and their fits are as rough as they were there. At most about 1,000 rows serve
the p-values, and 600 the error bars.
"""
