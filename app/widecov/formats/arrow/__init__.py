"""Arrow IPC and Parquet."""

from widecov.formats.arrow.files import read_ipc, read_parquet, write

__all__ = ["read_ipc", "read_parquet", "write"]
