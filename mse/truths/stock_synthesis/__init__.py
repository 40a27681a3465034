"""A Stock Synthesis assessment as the truth."""
