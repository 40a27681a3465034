"""Performance statistics: their definitions, and summaries with Monte Carlo errors."""
