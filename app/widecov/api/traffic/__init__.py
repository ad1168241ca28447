"""Letting requests in and replies out: API keys, bodies, limits, memory and turns to compute.

`exchange` follows one request from its body to its reply, and is the place to start.
"""
