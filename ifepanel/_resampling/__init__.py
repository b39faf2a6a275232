"""Resampling for any model: schemes, the seeded runner and the jackknives."""
