"""The data as numbers: a `Dataset` before anything is learnt, a `Sample` after, and folds."""
