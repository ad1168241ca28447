"""The data as numbers: a `Dataset` before any treatment, a `Sample` after, and its folds."""
