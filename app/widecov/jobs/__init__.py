"""Durable background work: the store, the runner and its executors."""
