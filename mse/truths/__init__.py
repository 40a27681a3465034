"""Operating models that need more than their own settings: an estimator, a fit or a file."""
