"""The arrays, the outputs and the warnings that callers know by name, each declared once."""
