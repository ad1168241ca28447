"""The tools that keep the manual true to the code. `make docs` runs them."""
