"""All that differs between databases, in a file for each."""
