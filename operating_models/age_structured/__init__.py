"""The age-structured truth: `model` holds its settings, and `stock` its dynamics."""
