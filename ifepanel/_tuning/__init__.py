"""Choices and formulas that bias terms and covariances share."""
