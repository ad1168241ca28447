"""The numerical core, which turns arrays of samples into covariance estimates."""
