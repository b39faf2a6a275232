"""Gong and Kim's (2024) spatial HAC: its bias, its variance and their bandwidths."""
