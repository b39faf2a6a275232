"""The numerical problem, and the removal of additive effects from it."""
