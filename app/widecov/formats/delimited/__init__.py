"""Reading and writing delimited text: CSV, TSV and their relatives."""

from widecov.formats.delimited.reader import DELIMITERS, read
from widecov.formats.delimited.writer import csv_line, write

__all__ = ["DELIMITERS", "csv_line", "read", "write"]
