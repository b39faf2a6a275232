"""From labelled data to validated arrays."""
