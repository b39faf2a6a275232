"""Spatial HAC for results fitted elsewhere, and the plug-in bandwidth rules."""
