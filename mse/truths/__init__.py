"""Truths that need more than their own settings: an estimator, a fit or a file."""

# Importing these registers each estimator's way of becoming a stock.
from mse.truths import from_catch_at_age, from_delay_difference, from_two_compartment  # noqa: F401
