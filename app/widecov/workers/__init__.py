"""The runner that takes work from the store, and the executors that do it."""
