"""The age-structured operating model: `model` holds its settings, and `stock` its dynamics."""
