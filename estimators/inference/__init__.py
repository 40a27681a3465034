"""Optimising, the Laplace approximation and uncertainty, written once for every estimator."""
