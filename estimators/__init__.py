"""Five published estimators, and the inference that they share."""
