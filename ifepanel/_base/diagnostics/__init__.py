"""The tests that every result of a panel model has."""
