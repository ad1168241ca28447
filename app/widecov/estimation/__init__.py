"""The main job, with no HTTP in it: from tables and options to an estimate. Start at fit.py."""
