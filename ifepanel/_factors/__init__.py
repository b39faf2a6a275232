"""Removing additive effects, and least squares with factors, on plain arrays."""
