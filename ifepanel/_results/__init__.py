"""Results: inference, summaries and saving."""
