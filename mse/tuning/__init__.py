"""Tuning a procedure: one parameter to a target, or several by gradient under limits."""
