"""Tests that tell which method a panel needs."""
