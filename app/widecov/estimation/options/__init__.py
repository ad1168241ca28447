"""The options that a caller may give, and how they are parsed and checked."""
