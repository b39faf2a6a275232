"""Spatial HAC for results fitted by other libraries."""
