"""Regression with interactive fixed effects: a folder or file for each method."""
