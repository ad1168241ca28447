"""Reading and writing JSON."""

from widecov.formats.json.document import dumps, read, write

__all__ = ["dumps", "read", "write"]
