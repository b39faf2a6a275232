"""From formulas and labelled data to validated arrays."""
