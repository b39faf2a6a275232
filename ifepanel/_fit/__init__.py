"""Least squares with interactive effects."""
