"""Simulation tests: an estimator against a known truth, many times."""
