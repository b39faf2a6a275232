"""Tools on plain arrays that every stage may use."""
