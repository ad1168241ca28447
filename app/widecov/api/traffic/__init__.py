"""Letting requests in and replies out: keys, bodies, limits, memory and lanes."""
