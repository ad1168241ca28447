"""Studies and models on disk, and the queue of their work."""
