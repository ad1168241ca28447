"""Stored models: fits that the server plans and queues, a worker runs, and an archive keeps."""
