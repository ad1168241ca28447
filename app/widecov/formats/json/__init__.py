"""JSON."""

from widecov.formats.json.document import read, write

__all__ = ["read", "write"]
