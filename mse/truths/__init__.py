"""Truths that need more than their own settings: an estimator, a fit or a file."""

# Importing these registers each estimator's way of becoming a stock.
from mse.truths import from_delay_difference  # noqa: F401
