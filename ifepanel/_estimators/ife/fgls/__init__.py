"""Bai, Choi and Liao's (2020) feasible GLS."""
