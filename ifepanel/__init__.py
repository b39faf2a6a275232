"""Panel regression with interactive fixed effects."""

__version__ = "0.1.0"
