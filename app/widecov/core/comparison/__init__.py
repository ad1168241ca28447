"""Several methods side by side on one data set: its splits, and their standings."""
