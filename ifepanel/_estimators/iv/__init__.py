"""Instrumental variables with factors (Norkute, Sarafidis, Yamagata and Cui 2021).

Equation numbers are those of Kripfganz and Sarafidis (2025).
"""
