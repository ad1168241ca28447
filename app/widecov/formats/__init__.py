"""Reading bytes as named tables and writing results as bytes, in a module for each format."""
