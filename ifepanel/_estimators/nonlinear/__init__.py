"""Probit, logit and Poisson with fixed effects (Kim 2011, chapter 3).

Panels are stored long here, so that gaps cost nothing: rows, sorted by entity and
then by period, run down the first axis, and bootstrap draws run along the last.
"""
