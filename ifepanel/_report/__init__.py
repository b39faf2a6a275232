"""Summaries, tables for papers, and adapters to other libraries."""
