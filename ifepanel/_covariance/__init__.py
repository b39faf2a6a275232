"""The covariance types that need only scores, and so serve every model."""
