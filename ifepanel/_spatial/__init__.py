"""Spatial HAC for results fitted elsewhere."""
