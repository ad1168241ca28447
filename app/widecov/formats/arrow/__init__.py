"""Reading Arrow IPC and Parquet, and writing Arrow IPC."""
