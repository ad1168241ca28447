"""Fits that are kept: booked by the server, run by a worker, and stored as archives."""
