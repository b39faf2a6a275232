"""Distances between entities, their neighbours, kernels and smoothers."""
