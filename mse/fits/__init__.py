"""Fits to a user's data, and their tables."""
