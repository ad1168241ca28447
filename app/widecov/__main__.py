"""Runs the command line, as `python -m widecov`."""

from widecov.cli import main

if __name__ == "__main__":
    main()
