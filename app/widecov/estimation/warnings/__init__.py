"""The checks that raise warnings about the data or the fit."""
