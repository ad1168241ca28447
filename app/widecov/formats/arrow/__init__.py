"""Arrow IPC and Parquet."""

from widecov.formats.arrow.columnar import read_ipc, read_parquet, write

__all__ = ["read_ipc", "read_parquet", "write"]
