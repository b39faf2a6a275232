"""The models, which lead the data through every stage."""
