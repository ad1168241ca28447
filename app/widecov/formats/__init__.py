"""Bytes to named arrays and back, one file for each format."""
