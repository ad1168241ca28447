"""Covariates, from columns of `data` or from a table beside it, as numbers to regress on."""
