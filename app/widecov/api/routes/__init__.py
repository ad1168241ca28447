"""Thin endpoints."""
