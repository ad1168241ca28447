"""Reshaping tables whose rows are not yet samples: long ones, and series with their own dates."""
