"""The database of studies and models, and the queue of the work that they still need."""
