"""Bai's (2009) partial-sample method, the cov_type and correction "cs"."""
