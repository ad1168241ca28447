"""Reading Arrow IPC and Parquet, and writing Arrow IPC."""

from widecov.formats.arrow.files import read_ipc, read_parquet, write

__all__ = ["read_ipc", "read_parquet", "write"]
