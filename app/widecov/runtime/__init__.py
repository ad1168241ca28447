"""The process that the work runs in: its settings, cores, threads and limits."""
