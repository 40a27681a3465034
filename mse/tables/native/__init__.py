"""The input files of other catch-at-age programs, converted to our five tables."""
